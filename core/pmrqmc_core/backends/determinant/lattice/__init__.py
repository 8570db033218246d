"""Auxiliary fields in continuous time, at a cost that is linear in β and cubic in the sites."""

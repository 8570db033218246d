"""Calls that are made of many runs."""

"""Gauges that remove a sign, proofs that there is none, and witnesses that there is one."""

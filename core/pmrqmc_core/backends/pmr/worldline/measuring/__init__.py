"""Estimators on closed configurations."""

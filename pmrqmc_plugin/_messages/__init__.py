"""Warnings, advice and the progress bar."""

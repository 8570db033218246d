"""Fermions by determinants: exactly if they are free, and else through auxiliary fields."""

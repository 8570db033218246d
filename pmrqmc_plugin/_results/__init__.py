"""`ThermalResult`: what it holds, shows and saves."""

"""Control variates for the energy: the cluster move's own luck, taken back out.

Each random choice of the move gives a *surprise*, a count minus its expectation given all that came
before. Surprises have mean 0 and are uncorrelated. The best multiple of one is the summed response
of later energies to it.
"""

from ...state.control import Control, empty_control

CUTS, JOINS, KINKS, FIELD, SURPRISES = range(5)
"""The one-site and the two-site graphs that were drawn; the kinks and field energy of the flips."""
MEMORY = 0.75
"""The response is summed over later sweeps with these fading weights. A longer memory catches
more of it, and more noise."""


def first_control() -> Control:
    return empty_control(SURPRISES)

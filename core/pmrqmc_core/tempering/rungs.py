"""Where the rungs of a ladder stand.

Two rungs a *distance* d apart swap with the chance erfc(d/2). The distance per unit of log β is the
spread of q − βĒ, for the expansion order q. That is √(q + C) for a specific heat C.
"""

import math
from typing import Any

import numpy as np
from scipy.special import erfcinv

from pmrqmc_core.compiled.jit import Reals
from pmrqmc_core.tempering.temperable import Temperable

MOST_RUNGS = 64
"""A longer ladder would cost too much memory and time. One that is cut stays colder at its top."""
_DISTANCE = 1.1
"""Between neighbours, for 44% of swaps. Closer rungs cost more, and farther ones refuse more."""
_WIDEST = math.log(4)
"""In log β. A rare state may weigh much more at one β than at the next, unseen by the swaps."""
_HEAT_PER_SITE = 0.3
"""A guess at C, for the first placing."""
_MOVED = 0.15
"""Rungs stay unless one would move by this share of a gap, as moving unsettles their tuning."""


def first_betas(sampler: Temperable[Any], order: float) -> Reals:
    """Guess the ladder from the mean q, with one rung more than allowed if it needs more."""
    span = max(math.log(sampler.beta / sampler.melting_beta), math.log(2))
    logs = np.linspace(0, span, 257)
    spread = np.sqrt(order * np.exp(-logs[1:]) + _HEAT_PER_SITE * sampler.sites)
    return _placed(sampler.beta, logs, spread * np.diff(logs), MOST_RUNGS + 1)


def better_betas(ladders: list[dict[str, Any]]) -> Reals:
    """Return rungs that should all swap alike, judging by the chains' swaps so far."""
    betas: Reals = ladders[0]["betas"]
    keys = ("accepted", "offered", "orders", "pairs")
    accepted, offered, orders, pairs = (sum(each[key] for each in ladders) for key in keys)
    distances = 2 * erfcinv((accepted + 0.5) / (offered + 1))
    # A rare state of high order hardly shows in the swaps, but it too must be able to climb.
    ratios = betas[:-1] / betas[1:]
    dressed = np.sqrt(np.maximum(pairs, 0) / (orders + 1) * np.sqrt(ratios)) * np.log(ratios)
    distances = np.maximum(distances, dressed)
    better = _placed(betas[0], np.log(betas[0] / betas), distances, MOST_RUNGS)
    if abs(len(better) - len(betas)) > 1:
        return better
    better = _placed(betas[0], np.log(betas[0] / betas), distances, len(betas), exactly=True)
    moves = np.abs(np.log(better / betas))[1:] / -np.diff(np.log(betas))
    return better if moves.max() > _MOVED else betas


def _placed(beta: float, logs: Reals, distances: Reals, most: int, exactly: bool = False) -> Reals:
    steps = np.maximum(distances / _DISTANCE, np.diff(logs) / _WIDEST)
    position = np.concatenate([[0], np.cumsum(steps)])
    count = most if exactly else math.ceil(position[-1]) + 1
    wanted = np.linspace(0, position[-1], count)[:most]
    return beta * np.exp(-np.interp(wanted, position, logs))


def relative_work(betas: Reals) -> float:
    """Guess the work of a sweep of all rungs over the coldest's. It falls with β, but not to 0."""
    return float(np.sqrt(betas / betas[0]).sum())

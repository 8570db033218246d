"""Choose the far channels of `far.py`, and move them behind all the others."""

import numpy as np
from numpy.typing import NDArray

from pmrqmc_core.backends.pmr.sampling.alias import alias_table
from pmrqmc_core.compiled.jit import Ints, Reals

from .channels import ABOVE, BELOW, ENERGY, PER_ENTRY, Channels, Far

WEAK = 1 / 48
"""A channel is weak below this share of its slot's summed strength. With a larger share more heads
would turn back, as far channels cannot cancel each other. With less, more are read in flight."""
FEWEST_FAR = 12
"""Fewer weak channels in a slot cost less to read than to thin."""


def split_channels(channels: Channels, dims: Ints) -> None:
    """Call it once the rates are filled. Channels of a boson mode have no bound, and stay near."""
    slot, slots, width = channels.slot, len(channels.shift), channels.width
    if np.diff(channels.channel_start).max(initial=0) < FEWEST_FAR:
        return
    table = channels.table // (PER_ENTRY * width**2)
    strength, centre = _strengths(channels, dims)
    tabulated = (dims > 0) & (dims <= width)
    far = tabulated[channels.site] & tabulated[channels.neighbour] & (channels.watched == 0)
    far &= strength[table] <= WEAK * np.bincount(slot, strength[table], slots)[slot]
    far &= (np.bincount(slot, far, slots) >= FEWEST_FAR)[slot]
    if not far.any():
        return
    for lo in range(width):
        field = np.bincount(slot[far], centre[table[far], lo], slots)
        exists = lo < np.diff(channels.head_start)
        channels.onsite[channels.head_start[:-1][exists] + lo] += field[exists]
    start = np.r_[0, np.bincount(slot[far], minlength=slots).cumsum()].astype(np.int32)
    threshold, alias = alias_table(strength[table[far]], start)
    channels.far = Far(
        first=len(far) - int(start[-1]),
        start=start,
        strength=strength[table[far]],
        threshold=threshold,
        alias=alias,
        rate=np.bincount(slot[far], strength[table[far]], slots).astype(np.float64),
    )
    channels.channel_start = channels.channel_start - start
    _reorder(channels, np.argsort(far, kind="stable"))


def _strengths(channels: Channels, dims: Ints) -> tuple[Reals, Reals]:
    """Return the strength of each table, and for each state lo the part of Δ that is constant."""
    width = channels.width
    rates = channels.rates.reshape(-1, width, width, PER_ENTRY)
    states = dims[channels.neighbour[channels.filled_by]]
    states = np.where((states > 0) & (states <= width), states, width)
    drop = rates[..., ENERGY]
    centre = (drop[:, :, 0] + drop[np.arange(len(drop)), :, states - 1]) / 2
    varying = np.abs(drop - centre[..., None]) * (np.arange(width) < states[:, None, None])
    most = np.maximum((rates[..., ABOVE] + rates[..., BELOW] + varying) / 2, varying)
    return most.max(axis=(1, 2)), centre


def _reorder(channels: Channels, order: NDArray[np.intp]) -> None:
    """The terms of each bond are not moved: ``bond`` points to them."""
    for name in ("neighbour", "op", "bond", "share", "table", "site", "slot", "watched"):
        setattr(channels, name, getattr(channels, name)[order])
    place = np.argsort(order).astype(np.int32)
    channels.filled_by = place[channels.filled_by]
    channels.leg_channel = place[channels.leg_channel]

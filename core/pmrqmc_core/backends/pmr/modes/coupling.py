"""Write the coefficient of each normal mode's b† as a sum of the one-site `Channel` functions."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pmrqmc_core.backends.pmr.modes.harmonic import Drive
from pmrqmc_core.backends.pmr.modes.memory import Bath, Channel
from pmrqmc_core.backends.pmr.modes.normal import Normal
from pmrqmc_core.compiled.jit import Complexes, Reals
from pmrqmc_core.problem.baths.quadrature import compressed, distinct

_ROUNDING = 1e-11
"""Couplings below this share of the largest are 0. More drops weak ones; less keeps noise."""
_DIGITS = 10
"""Channels or patterns equal to this many digits are merged. Fewer bias; more leave duplicates."""


class ChannelSet:
    """Writes drives as a constant plus a sum of channels, adding channels as it meets them."""

    def __init__(self) -> None:
        self.channels: list[Channel] = []
        self._numbers: dict[tuple[int, bytes], int] = {}

    def expand(self, drive: Drive) -> tuple[complex, dict[int, complex]]:
        constant, weights = drive.constant, defaultdict[int, complex](complex)
        for site, function in drive.functions.items():
            for phase, part in ((1, function.real), (1j, function.imag)):
                middle, half = (part.max() + part.min()) / 2, float(np.ptp(part)) / 2
                constant += phase * middle
                if half > _ROUNDING * np.abs(function).max():
                    values = (part - middle) / half
                    sign = np.sign(values[np.argmax(np.abs(values) > 0.5)])
                    weights[self._number(site, sign * values)] += phase * sign * half
        return constant, weights

    def _number(self, site: int, values: Reals) -> int:
        key = (site, (values.round(_DIGITS) + 0.0).tobytes())
        if self._numbers.setdefault(key, len(self.channels)) == len(self.channels):
            self.channels.append(Channel(site, values))
        return self._numbers[key]


class Coupled(NamedTuple):
    """A block's normal modes ν, each driven as (constants + couplings · patterns · channels) β†."""

    modes: list[int]
    normal: Normal
    channels: list[int]
    constants: Complexes
    couplings: Complexes
    """0 for a mode that is coupled to no site."""
    patterns: Reals
    """A row for each ν, whose largest entry is 1."""

    def shift(self) -> float:
        """Return the constant that the block leaves in H, once each mode is displaced."""
        binding = np.abs(self.constants) ** 2 @ (1 / self.normal.frequencies)
        return self.normal.constant - float(binding)

    def tilts(self) -> Reals:
        """Return the multiple of each channel that those displacements leave in H."""
        cross = (self.constants.conj() * self.couplings).real / self.normal.frequencies
        return -2 * cross @ self.patterns


def couple(
    modes: list[int], normal: Normal, drives: dict[int, Drive], known: ChannelSet
) -> Coupled | None:
    """Return None if some mode meets two channels out of phase, so that its gain is complex."""
    expanded = [known.expand(drives[mode]) for mode in modes]
    channels = sorted({channel for _, weights in expanded for channel in weights})
    column = {channel: k for k, channel in enumerate(channels, 1)}
    given = np.zeros((len(modes), 1 + len(channels)), np.complex128)
    for row, (constant, weights) in zip(given, expanded, strict=True):
        row[[0, *(column[channel] for channel in weights)]] = constant, *weights.values()
    driven = normal.u.conj().T @ given + normal.v.conj().T @ given.conj()
    constants, driven = driven[:, 0], driven[:, 1:]
    sizes = np.abs(driven)
    floor = _ROUNDING * sizes.max(initial=0)
    driven[sizes <= floor] = 0
    couplings = np.zeros(len(modes), np.complex128)
    if channels:
        peaks = np.argmax(sizes >= (1 - _ROUNDING) * sizes.max(axis=1, keepdims=True), axis=1)
        couplings = driven[np.arange(len(modes)), peaks]
    patterns = driven / np.where(couplings == 0, 1, couplings)[:, np.newaxis]
    if np.abs(patterns.imag * couplings[:, np.newaxis]).max(initial=0) > floor:
        return None
    return Coupled(modes, normal, channels, constants, couplings, patterns.real)


def gather_baths(
    blocks: list[Coupled], observed: Collection[int]
) -> tuple[list[Bath], dict[tuple[int, int], int]]:
    """Pool the normal modes of equal patterns. Also number those of the ``observed`` blocks.

    A bath is compressed unless an observable needs one of its modes.
    """
    pools: defaultdict[tuple[bytes, bytes], list[tuple[int, int]]] = defaultdict(list)
    for k, block in enumerate(blocks):
        channels = np.array(block.channels, np.int32)
        for nu in np.flatnonzero(block.couplings).tolist():
            live = np.flatnonzero(block.patterns[nu])
            pattern = block.patterns[nu, live].round(_DIGITS)
            pools[channels[live].tobytes(), pattern.tobytes()].append((k, nu))
    baths, numbers, count = [], dict[tuple[int, int], int](), 0
    for members in pools.values():
        frequencies = np.array([blocks[k].normal.frequencies[nu] for k, nu in members])
        strengths = np.abs([blocks[k].couplings[nu] for k, nu in members]) ** 2
        if any(k in observed for k, _ in members):
            frequencies, which = distinct(frequencies)
            strengths = np.bincount(which, strengths).astype(np.float64)
            numbers |= dict(zip(members, (count + which).tolist(), strict=True))
        else:
            frequencies, strengths = compressed(frequencies, strengths)
        block, nu = blocks[members[0][0]], members[0][1]
        live = np.flatnonzero(block.patterns[nu])
        channels = np.array(block.channels, np.int32)[live]
        baths.append(Bath(channels, block.patterns[nu, live], frequencies, strengths))
        count += len(frequencies)
    return baths, numbers

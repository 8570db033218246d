"""A Fourier transform in place, on a torus of any lengths, by decimation in frequency.

Each *pass* splits one axis by one prime. The results stay in the order of the reversed digits.
"""

import math

import numpy as np

from pmrqmc_core.backends.pmr.planning.waves import Torus, prime_factors
from pmrqmc_core.compiled.jit import Complexes, Ints, Longs, Struct, inline, kernel


class Fourier(Struct):
    cells: int
    radix: Ints
    span: Ints
    """The length that is left of the pass's axis."""
    stride: Ints
    root_start: Ints
    root: Complexes
    """For each pass, the powers of e^(−2πi/span)."""
    cell: Longs
    output: Longs
    """Where each position goes in, and each wavevector comes out."""
    length: Ints
    coordinate: Longs
    """For each position, one along each axis."""


def build_fourier(torus: Torus | None) -> Fourier:
    """With no torus, return a transform of no cells."""
    nowhere = np.zeros((0, 0), np.int64)
    lengths, coordinates, frequencies = torus or ((), nowhere, nowhere)
    passes, output = [], np.zeros(len(frequencies), np.int64)
    strides = [math.prod(lengths[axis + 1 :]) for axis in range(len(lengths))]
    for span, stride, rest in zip(lengths, strides, frequencies.T, strict=True):
        for radix in prime_factors(span):
            passes.append((radix, span, stride))
            span, (rest, digit) = span // radix, np.divmod(rest, radix)
            output += digit * span * stride
    radices, spans, steps = np.array(passes, np.int32).reshape(-1, 3).T
    return Fourier(
        cells=torus.cells if torus else 0,
        radix=radices,
        span=spans,
        stride=steps,
        root_start=np.cumsum([0, *spans]),
        root=np.concatenate([[], *(np.exp(-2j * np.pi * np.arange(n) / n) for n in spans)]),
        cell=coordinates @ np.array(strides, np.int64),
        output=output,
        length=np.array(lengths),
        coordinate=coordinates,
    )


def scratch_for(fourier: Fourier) -> Complexes:
    return np.zeros(fourier.radix.max(initial=0), np.complex128)


@inline
def cell_between(fourier: Fourier, i: int, j: int) -> int:
    """Return the cell of the displacement from position i to position j."""
    axes, cell = len(fourier.length), 0
    for axis in range(axes):
        step = fourier.coordinate[j * axes + axis] - fourier.coordinate[i * axes + axis]
        cell = cell * fourier.length[axis] + step + fourier.length[axis] * (step < 0)
    return cell


@inline
def _halve(fourier: Fourier, k: int, data: Complexes, first: int) -> None:
    stride, half, roots = fourier.stride[k], fourier.span[k] // 2, fourier.root_start[k]
    gap = half * stride
    for block in range(first, first + fourier.cells, 2 * gap):
        for j in range(half):
            root = fourier.root[roots + j]
            for at in range(block + j * stride, block + (j + 1) * stride):
                x, y = data[at], data[at + gap]
                data[at], data[at + gap] = x + y, (x - y) * root


@inline
def _split(fourier: Fourier, k: int, data: Complexes, first: int, scratch: Complexes) -> None:
    radix, span, stride = fourier.radix[k], fourier.span[k], fourier.stride[k]
    part, roots = span // radix, fourier.root_start[k]
    gap = part * stride
    for block in range(first, first + fourier.cells, radix * gap):
        for j in range(part):
            for at in range(block + j * stride, block + (j + 1) * stride):
                for r in range(radix):
                    scratch[r] = data[at + r * gap]
                for s in range(radix):
                    total, power = scratch[0], 0
                    for r in range(1, radix):
                        power += s * part
                        power -= span * (power >= span)
                        total += scratch[r] * fourier.root[roots + power]
                    data[at + s * gap] = total * fourier.root[roots + j * s]


@kernel
def transform(fourier: Fourier, data: Complexes, first: int, scratch: Complexes) -> int:
    """Transform the cells from ``data[first]`` on, and return the work."""
    work = 0
    for k in range(len(fourier.radix)):
        if fourier.radix[k] == 2:
            _halve(fourier, k, data, first)
        else:
            _split(fourier, k, data, first, scratch)
        work += fourier.cells * (2 * fourier.radix[k] - 3)
    return work

"""Solve the directed-loop equations of a cell (Syljuåsen and Sandvik, Phys. Rev. E 66, 046701).

A *vertex* is an element of the cell's matrix. Its legs 0 … 3 hold the states below it, and 4 … 7
those above. A head enters by a *way*, 4·leg + step, and changes that leg by ±1 or ±2. It leaves by
any way whose change gives a vertex again, or it ends, if it has made one already. Among those
vertices it moves with symmetric flows xᵢxⱼ, and turns back only if one outweighs all the others.
"""

import math

import numpy as np

from pmrqmc_core.compiled.jit import Ints, Longs, Reals, entry, inline, kernel

LEGS, UPPER, STEPS = 8, 4, 4
END = LEGS * STEPS
"""The way of a head that starts or ends at the vertex."""
WAYS, WAY_BITS = END + 1, 6
_ROUNDS = 24
"""Of the iteration for the x. What it leaves makes a head turn back, and is no error."""


@inline
def change_of(step: int) -> int:
    """The steps 0 … 3 are +1, −1, +2 and −2, so the lowest bit reverses one."""
    return (1 + (step >> 1)) * (1 - 2 * (step & 1))


@kernel
def _vertex_with(keys: Longs, states: Longs, sizes: Longs) -> int:
    """Return the vertex that has these states on its legs, or −1."""
    key = 0
    for leg in range(LEGS):
        if not 0 <= states[leg] < sizes[leg]:
            return -1
        key = key * sizes[leg] + states[leg]
    low, high = 0, len(keys) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low if keys[low] == key else -1


@kernel
def _flows(weights: Reals, count: int, entrance: int, x: Reals) -> None:
    """Turn ``x`` into the flows from the entrance to each of the first ``count`` exits."""
    total, top = 0.0, 0
    for k in range(count):
        total, top, x[k] = total + weights[k], k if weights[k] > weights[top] else top, 1.0
    if 2 * weights[top] >= total:
        for k in range(count):
            x[k] = weights[k] if entrance == top else weights[entrance] * (k == top)
    else:
        whole, scale = float(count), math.inf
        for _ in range(_ROUNDS):
            before, whole = whole, 0.0
            for k in range(count):
                x[k] = math.sqrt(x[k] * weights[k] / total / (before - x[k]))
                whole += x[k]
        for k in range(count):
            scale = min(scale, weights[k] / (x[k] * (whole - x[k])))
        scale *= x[entrance]
        for k in range(count):
            x[k] *= scale
    x[entrance] = weights[entrance]
    for k in range(count):
        x[entrance] -= x[k] * (k != entrance)


@entry
def scatter(
    keys: Longs,
    weights: Reals,
    legs: Longs,
    sizes: Longs,
    steps: int,
    found: tuple[Ints, Ints, Reals],
) -> int:
    """Fill in where each row ends, and each exit's vertex, way and chance. Return their number.

    A row is a vertex and a way in. ``legs`` holds the states of the vertices, which ``keys`` sorts.
    """
    (ends, exits, chances), size = found, 0
    states, own = np.zeros(LEGS, np.int64), np.zeros(WAYS, np.int64)
    heavy, flows = np.zeros(WAYS), np.zeros(WAYS)
    for row in range(len(ends)):
        vertex, way = divmod(row, WAYS)
        back, count, entrance = way if way == END else way ^ 1, 0, -1
        for leg in range(LEGS):
            states[leg] = legs[LEGS * vertex + leg] + (leg == way // STEPS) * change_of(way % STEPS)
        if way == END or (way % STEPS < steps and 0 <= states[way // STEPS] < sizes[way // STEPS]):
            for out in range(WAYS):
                leg, change = out // STEPS % LEGS, change_of(out % STEPS) * (out != END)
                states[leg] += change
                other = _vertex_with(keys, states, sizes) if out % STEPS < steps else -1
                states[leg] -= change
                if other >= 0:
                    entrance = count if out == back else entrance
                    own[count], heavy[count] = other << WAY_BITS | out, weights[other]
                    count += 1
            _flows(heavy, count, entrance, flows)
        else:  # There is no such state, so the head turns back.
            own[0], flows[0], count = vertex << WAY_BITS | back, 1.0, 1
        for k in range(count):
            if flows[k] > 1e-14 * weights[vertex] or count == 1:
                exits[size], chances[size], size = own[k], flows[k], size + 1
        ends[row] = size
    return size

"""Average an observable over the permutations of fermion modes that leave the problem unchanged.

One configuration of fields breaks them all, so this removes noise. The permutations that are tried
shift the modes cyclically within blocks, as a translation or a spin flip does in the usual orders.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from pmrqmc_core.backends.determinant.polynomials import Polynomial, Word, parts, summed

Permutation = tuple[int, ...]
_MOST_WORDS = 4096
"""Of all averaged observables together. More would slow each sample beyond what they gain."""
_ROUNDING = 1e-13


def symmetries(modes: int, fixed: Sequence[tuple[Polynomial, object]]) -> list[Permutation]:
    """Return generators. Each operator must turn into one that comes with an equal label."""
    found, all_modes = [], np.arange(modes)
    for block in (k for k in range(2, modes + 1) if not modes % k):
        for step in (k for k in range(1, block) if not block % k):
            moved = tuple((all_modes // block * block + (all_modes + step) % block).tolist())
            if all(any(a == b and _turns_into(x, y, moved) for y, b in fixed) for x, a in fixed):
                found.append(moved)
                break
    return found


def averaged(operators: Sequence[Polynomial], generators: list[Permutation]) -> list[Polynomial]:
    """Average over the powers of one generator after another, for as long as there is room."""
    room, found = _MOST_WORDS / max(len(operators), 1), []
    for operator in operators:
        for moved in generators:
            images = [operator]
            while len(images) * len(operator) <= room:
                image = dict(_moved(word, x, moved) for word, x in images[-1].items())
                if image == operator:
                    break
                images.append(image)
            operator = summed((w, x / len(images)) for each in images for w, x in each.items())
        found.append(operator)
    return found


def images(
    operators: Sequence[Polynomial], generators: Sequence[Permutation], most: int
) -> list[list[Polynomial]]:
    """Return the operators and some other lists that the symmetries turn them into."""
    found = [list(operators)]
    for own in found:  # It grows on the way.
        for moved in generators if len(found) < most else ():
            image = [dict(_moved(word, x, moved) for word, x in each.items()) for each in own]
            if len(found) < most and image not in found:
                found.append(image)
    return found


def _turns_into(operator: Polynomial, other: Polynomial, moved: Permutation) -> bool:
    images = (_moved(word, value, moved) for word, value in operator.items())
    same = (abs(other.get(word, 0) - x) <= _ROUNDING * abs(x) for word, x in images)
    return len(operator) == len(other) and all(same)


def _moved(word: Word, value: complex, moved: Permutation) -> tuple[Word, complex]:
    bosons, fermions = parts(word)
    letters = [2 * moved[x // 2] + x % 2 for x in fermions]
    swaps = sum(a // 2 > b // 2 for a, b in itertools.combinations(letters, 2))
    return bosons + tuple(sorted(letters, key=lambda x: x // 2)), -value if swaps % 2 else value

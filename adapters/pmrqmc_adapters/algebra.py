"""Sums of products of one-site factors, and their arithmetic.

A product lists its factors by rising site. On a fermion mode a factor is diagonal or odd, and odd
factors on different modes anticommute.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from pmrqmc_adapters import factors
from pmrqmc_adapters.factors import Factor, Matrix
from pmrqmc_adapters.sites import FERMION, Site
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.form import RESIDUE

MAX_TERMS = 2_000_000
_MAX_PAIRS = 5_000_000
_MAX_FACTORS = 10_000_000

Key: TypeAlias = tuple[tuple[Site, Factor], ...]
Item: TypeAlias = tuple[Key, complex]


def merged(items: Iterable[Item]) -> list[Item]:
    """Add like terms, and drop those that cancel up to the rounding of their parts."""
    totals: dict[Key, complex] = {}
    moduli: dict[Key, float] = {}
    for key, value in items:
        known = totals.get(key)
        if known is None:
            totals[key] = value
            if len(totals) > MAX_TERMS:
                raise ValueError(_too_large(f"more than {MAX_TERMS:,} terms"))
        else:
            totals[key] = known + value
            moduli[key] = (moduli.get(key) or abs(known)) + abs(value)
    for key, modulus in moduli.items():
        if abs(totals[key]) < RESIDUE * modulus:
            del totals[key]
    return [item for item in totals.items() if item[1]]


def _too_large(size: str) -> str:
    return (
        f"the operator would have {size}, too many to hold. Long sums stay factored only in an "
        "observable of thermal_expect or thermal_solve, and only if they are diagonal, or if there "
        "are two. For ⟨H²⟩, use the specific_heat of thermal_solve's result."
    )


def multiply(left: list[Item], right: list[Item]) -> list[Item]:
    """Return the product of two sums."""
    if len(left) == 1 == len(right):
        key, sign = key_product(left[0][0], right[0][0])
        value = left[0][1] * right[0][1] * sign
        return [(key, value)] if value else []
    left, right = _as_one_factor(left), _as_one_factor(right)
    size = sum(len(k) for k, _ in left) * len(right) + sum(len(k) for k, _ in right) * len(left)
    if len(left) * len(right) > _MAX_PAIRS or size > _MAX_FACTORS:
        raise ValueError(_too_large(f"{len(left):,} × {len(right):,} terms"))
    return merged(_pairs(left, right))


def _pairs(left: list[Item], right: list[Item]) -> Iterator[Item]:
    for a, x in left:
        check_deadline("multiplying operators")
        for b, y in right:
            key, scale = key_product(a, b)
            if scale:
                yield key, x * y * scale


def _as_one_factor(items: list[Item]) -> list[Item]:
    """Add up a sum on one finite site, so that a product of n such sums is one term, not 2^n."""
    if len(items) < 2:
        return items
    home, parts, constant = None, [], 0j
    for key, value in items:
        if not key:
            constant += value
            continue
        site, factor = key[0]
        if len(key) > 1 or isinstance(factor, str) or home not in (None, site):
            return items
        home = site
        parts.append((value, factor))
    assert home is not None
    dim = parts[0][1].dim
    bands = [(0, np.full(dim, constant))] if constant else []
    bands += [(s, v * row) for v, m in parts for s, row in zip(m.shifts, m.values, strict=True)]
    shifts, index = np.unique([shift for shift, _ in bands], return_inverse=True)
    if home[0] == FERMION and len(shifts) > 1:
        return items
    total, moduli = np.zeros((len(shifts), dim), np.complex128), np.zeros((len(shifts), dim))
    for k, (_, row) in zip(index, bands, strict=True):
        total[k] += row
        moduli[k] += np.abs(row)
    total[np.abs(total) < RESIDUE * moduli] = 0
    live = total.any(axis=1)
    scale, matrix = factors.from_bands(tuple(shifts[live].tolist()), total[live])
    return [(((home, matrix),) if matrix else (), scale)] if scale else []


def key_product(left: Key, right: Key) -> tuple[Key, complex]:
    """Return the product of two products, and the number that comes out of it."""
    if not left or not right or left[-1][0] < right[0][0]:
        return left + right, 1
    scale: complex = 1
    if left[0][0][0] == FERMION == right[0][0][0]:
        passed = odd_modes(right)
        scale = (-1) ** sum(i > j for i in odd_modes(left) for j in passed)
    product: list[tuple[Site, Factor]] = []
    k = 0
    for pair in right:
        site = pair[0]
        while k < len(left) and left[k][0] < site:
            product.append(left[k])
            k += 1
        if k < len(left) and left[k][0] == site:
            number, factor = factors.times(left[k][1], pair[1])
            scale *= number
            k += 1
            if factor is not None:
                product.append((site, factor))
        else:
            product.append(pair)
    return (*product, *left[k:]), scale


def odd_modes(key: Key) -> list[int]:
    return [site[1] for site, f in key if site[0] == FERMION and isinstance(f, Matrix) and f.odd]


def ordered_product(value: complex, written: Iterable[tuple[Site, Factor]]) -> Item:
    """Return the term ``value`` times some factors in any order, of which the last acts first."""
    key: Key = ()
    for pair in written:
        key, scale = key_product(key, (pair,))
        value *= scale
    return key, value


def adjoint(items: Iterable[Item]) -> list[Item]:
    """Return the adjoint; reversing k odd factors gives the sign (−1)^(k(k−1)/2)."""
    signed = ((k, -v.conjugate() if len(odd_modes(k)) % 4 > 1 else v.conjugate()) for k, v in items)
    return map_factors(signed, lambda _, factor: factors.adjoint(factor))


def conjugate(items: Iterable[Item]) -> list[Item]:
    """Return the complex conjugate of a sum on finite sites."""
    conjugated = ((key, value.conjugate()) for key, value in items)
    return map_factors(conjugated, lambda _, factor: factors.conjugate(factor))


def map_factors(
    items: Iterable[Item], change: Callable[[Site, Factor], tuple[complex, Factor | None]]
) -> list[Item]:
    """Replace each factor by a number times a new factor, or times the identity."""
    result = []
    for key, value in items:
        pairs = []
        for site, factor in key:
            scale, new = change(site, factor)
            value *= scale
            if new is not None:
                pairs.append((site, new))
        result.append((tuple(pairs), value))
    return result


def power(items: list[Item], exponent: int) -> list[Item]:
    """Return a whole power. Squaring a sum costs more than a few multiplications by it."""
    items = _as_one_factor(items)
    result: list[Item] = [((), 1 + 0j)]
    while exponent:
        if exponent % 2 == 0 and (len(items) <= 1 or exponent > 16):
            items, exponent = multiply(items, items), exponent // 2
        else:
            result, exponent = multiply(result, items), exponent - 1
    return result

"""What the differential test crosses, and sets of cases that hold every pair of it."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from differential.quantities import QUANTITIES


class Features(NamedTuple):
    quantity: str
    method: str
    species: str
    width: int
    """The most sites in a term of H."""
    couplings: str
    """Their signs. Flips are negative, and raise each site as they lower it, as X·X does. Fields
    are flips of single sites, beside wide terms that are all diagonal. Hops, which must be asked
    for, make a longer chain, with observables that move particles from one end to the other."""
    turned: bool
    """Whether H is written in a basis that hides its structure."""
    mode: bool
    """Whether a harmonic mode, which can be integrated out, is coupled to a site."""
    bath: bool
    sector: str
    tempering: bool | None
    betas: int
    observable: str
    scale: str
    basis: str
    weights: str


_AVERAGES = {"expect", "energy", "specific heat", "variance", "derive", "function", "ground state"}
_UNTIMED = _AVERAGES | {"free energy", "entropy", "ptrace"}


def _has_determinants(f):
    fermions = f.species == "fermions" and f.width <= 2 and f.sector != "nonlinear" and not f.bath
    with_mode = f.quantity not in ("specific heat", "free energy", "entropy", "Rényi entropy")
    return (
        fermions
        and f.quantity not in ("snapshots", "function")
        and (not f.mode or (with_mode and not f.tempering))
    )


def _is_finite(f):
    bounded = f.species != "uncut bosons" or f.sector == "linear"
    return bounded and not f.bath and (not f.mode or f.species == "cut bosons")


METHODS: dict[str, Callable[[Features], bool]] = {
    "auto": lambda f: True,
    "worldline": lambda f: True,
    "walk": lambda f: f.quantity in _UNTIMED and not f.bath,
    "determinant": _has_determinants,
    "lanczos": _is_finite,
}
"""A method joins the test by one entry, which says what it promises to serve."""

CHOICES = Features(
    quantity=tuple(QUANTITIES),
    method=tuple(METHODS),
    species=("qubits", "spins", "fermions", "cut bosons", "uncut bosons", "mixture"),
    width=(1, 2, 3, 4),
    couplings=("negative", "flips", "fields", "signed", "complex"),
    turned=(False, True),
    mode=(False, True),
    bath=(False, True),
    sector=("none", "linear", "nonlinear"),
    tempering=(None, True, False),
    betas=(1, 2),
    observable=("plain", "scaled", "shifted", "not Hermitian"),
    scale=("unit", "all tiny", "all huge", "one tiny", "one huge"),
    basis=("auto", "given"),
    weights=("abs", "real"),
)
_RARE = {"mode": True, "bath": True, "basis": "given", "betas": 2}
"""These switch many moves off, or take long, so they get one case in four."""
_FERMIONS = 0.1
"""The share of cases that go to determinants, which few random ones could."""


def is_promised(f):
    return METHODS[f.method](f) and (QUANTITIES[f.quantity].with_baths or not f.bath)


def random_features(rng, **fixed):
    share = {"method": "determinant", "species": "fermions"} if rng.random() < _FERMIONS else {}
    if fixed.keys() & {"method", "species", "bath", "quantity", "sector", "width", "mode"}:
        share = {}
    while True:
        drawn = {name: own[rng.integers(len(own))] for name, own in CHOICES._asdict().items()}
        for name, rare in _RARE.items():
            common = next(x for x in getattr(CHOICES, name) if x != rare)
            drawn[name] = rare if rng.random() < 0.25 else common
        if is_promised(features := Features(**drawn | share | fixed)):
            return features


def pairs_of(features):
    return set(itertools.combinations(zip(Features._fields, features, strict=True), 2))


@functools.cache
def covering(seed):
    """Return cases that hold each pair of features that a promised case can have."""
    rng = np.random.default_rng(seed)
    pool = {f: pairs_of(f) for f in (random_features(rng) for _ in range(4000))}
    missing, chosen = set().union(*pool.values()), []
    while missing:
        chosen.append(max(pool, key=lambda f: len(pool[f] & missing)))
        missing -= pool[chosen[-1]]
    return chosen

"""A small random model with given features, written for the package and as dense matrices."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import qutip as qt

from differential.oracle import Thermal
from models import Dense, Lazy, plus_hc, product

_UNCUT_LEVELS, _MODE_LEVELS, _BATH_LEVELS = 7, 10, 7
_MODE_FREQUENCY, _BATH_FREQUENCY, _BATH_COUPLING = 2.5, 3.5, 0.9
_MOST_STATES = 450
_STATIC = ("expect", "variance", "derive", "ground state")
_UNITS = {"all tiny": 1e-9, "all huge": 1e9}


class Written(NamedTuple):
    """The operators of a case, in one of the two notations."""

    H: Any
    sector: list
    coupling: Any
    """Of the bath."""
    a: Any
    b: Any
    """Often the adjoint of ``a``."""
    hermitian: Any
    diagonal: Any
    position: Any


class Case(NamedTuple):
    lazy: Written
    dense: Written
    thermal: Thermal
    beta: Any
    settings: dict
    region: list
    region_axes: list
    unit: float
    """The energy that is about one temperature."""
    size: float
    """About how much an observable varies."""
    accuracy: float
    """Of the oracle, relative to those."""


class _Site(NamedTuple):
    kind: str
    index: int
    levels: int
    uncut: bool = False


def draw_case(features, seed):
    rng = np.random.default_rng([seed, 0])
    sites, cutoff = _draw_sites(features, rng)
    unit = _UNITS.get(features.scale, 1.0)
    size = float(rng.choice([1e-7, 2.0, -3.0, 1e6])) if features.observable == "scaled" else 1.0
    mode = _Site("b", sum(s.kind == "b" for s in sites), cutoff or _MODE_LEVELS, not cutoff)
    ordered = sorted([*sites, *[mode] * features.mode], key=lambda s: "cbs".index(s.kind))
    matrices = _Matrices(ordered, features.bath)
    lazy, dense = (
        _Writer(notation, features, sites, mode, np.random.default_rng([seed, 1])).write(unit, size)
        for notation in (Lazy(), matrices)
    )
    settings = {"method": features.method, "tempering": features.tempering, "seeds": seed}
    settings |= {"basis": features.basis, "weights": features.weights, "cutoff": cutoff}
    settings["sector"], whole = lazy.sector or None, dense.H
    if features.bath:
        settings["baths"] = [(_narrow_peak(unit), lazy.coupling)]
        b = matrices.bath()
        whole += unit * (
            _BATH_FREQUENCY * b.dag() * b + _BATH_COUPLING * dense.coupling * plus_hc(b)
        )
    betas = np.sort(rng.uniform(0.7, 2.0, features.betas)) / unit
    region = _draw_region(sites, rng)
    named = {"c": Lazy().c, "b": Lazy().b, "s": int}
    truncated = features.bath or any(site.uncut for site in ordered)
    return Case(
        lazy,
        dense,
        Thermal(whole, dense.sector),
        betas if features.betas > 1 else float(betas[0]),
        settings,
        [named[site.kind](site.index) for site in region],
        sorted(ordered.index(site) for site in region),
        unit,
        abs(size),
        3e-4 if truncated else 1e-5 if features.scale == "one huge" else 1e-8,
    )


def _draw_sites(features, rng):
    """Return the sites, other than the harmonic mode, and the cutoff."""
    room = _MOST_STATES / _MODE_LEVELS**features.mode / _BATH_LEVELS**features.bath
    kinds = {"fermions": "c", "mixture": "cbs", "qubits": "s", "spins": "s"}.get(features.species)
    cut = features.species == "cut bosons" or (kinds == "cbs" and rng.random() < 0.3)
    cutoff = int(rng.integers(2, 5)) if cut else None
    sites = []
    count = rng.integers(max(features.width, 2), 6)
    for k in range(6 if features.couplings == "hops" else count):
        kind = "b" if not kinds else kinds[k] if k < len(kinds) else str(rng.choice(list(kinds)))
        spin = 2 if features.species == "qubits" else int(rng.choice([2, 3, 3, 4]))
        levels = {"c": 2, "b": cutoff or _UNCUT_LEVELS, "s": spin}[kind]
        if sites and levels > room:
            kind, levels = "c" if kinds == "c" else "s", 2
        if features.bath and k == 1 and sites[0].uncut:
            kind, levels = "s", 2  # A bath needs a finite site to couple to.
        if levels <= room or k < 2:
            room /= levels
            index = sum(site.kind == kind for site in sites)
            sites.append(_Site(kind, index, levels, kind == "b" and not cutoff))
    return sites, cutoff


def _draw_region(sites, rng):
    """Only the first fermions are taken, so that a plain partial trace leaves their modes."""
    chosen = [sites[k] for k in rng.permutation(len(sites))[: rng.integers(1, 3)]]
    fermions = [site for site in sites if site.kind == "c"]
    others = [site for site in chosen if site.kind != "c"]
    return fermions[: len(chosen) - len(others)] + others


def _narrow_peak(unit):
    """Return an environment that acts as one mode, up to the square of its relative width."""
    centre, width = _BATH_FREQUENCY * unit, 0.01 * _BATH_FREQUENCY * unit
    height = math.pi * (_BATH_COUPLING * unit) ** 2 / (width * math.sqrt(2 * math.pi))
    return qt.BosonicEnvironment.from_spectral_density(
        lambda omega: height * np.exp(-0.5 * ((omega - centre) / width) ** 2)
    )


class _Matrices(Dense):
    """Bosons have their own numbers of levels, and the bath's mode comes last."""

    def __init__(self, sites, bath):
        super().__init__(*(sum(site.kind == kind for site in sites) for kind in "cb"))
        self.dims = [site.levels for site in sites] + [_BATH_LEVELS] * bath

    def b(self, i):
        return self._embed(self.fermions + i, qt.destroy(self.dims[self.fermions + i]))

    def bath(self):
        return self._embed(len(self.dims) - 1, qt.destroy(_BATH_LEVELS))


class _Writer:
    """Draws the same random numbers in either notation."""

    def __init__(self, notation, features, sites, mode, rng):
        self.notation, self.features, self.rng = notation, features, rng
        self.sites, self.mode = sites, mode
        self.turns = {site: self._draw_turn(site) for site in sites}
        finite = not any(site.kind == "b" and site.levels > 3 for site in sites)
        self.keeps_parity = features.sector == "nonlinear" and finite and rng.random() < 0.8
        self.keeps_number = features.sector != "none" and not self.keeps_parity
        self.has_hops = features.couplings == "hops"

    def write(self, unit, size):
        rng, f, sites = self.rng, self.features, self.sites
        H = sum(self._onsite(site) for site in sites)
        widths = [f.width, *rng.integers(1, f.width + 1, rng.integers(1, 5))]
        if f.couplings == "fields":
            H += sum(rng.uniform(-1, 1) * self._diagonal(width, turned=True) for width in widths)
            widths = [1] * len(sites)
        terms = [self._term(width, turned=True) for width in widths]
        H += sum(plus_hc(self._coupling() * term) for term in terms)
        if self.has_hops:
            H += self._hops()
        if f.width > 1:
            H += rng.uniform(-1, 1) * self._diagonal(f.width, turned=True)
        if f.scale == "one tiny":
            H += 1e-9 * plus_hc(self._term(widths[0], turned=True))
        if f.scale == "one huge":
            H += self._pinning()
        diagonal = self._diagonal(rng.integers(1, 3)) + 0.5 * self._diagonal(1)
        a = terms[0] if rng.random() < 0.3 else self._term(rng.integers(1, 4), conserving=False)
        if self.has_hops:
            a, far = self._far_apart()
        if f.mode:
            b = self.notation.b(self.mode.index)
            drive = self._diagonal(1, turned=f.quantity != "stiffness")
            H += _MODE_FREQUENCY * b.dag() * b + rng.uniform(0.4, 0.9) * drive * plus_hc(b)
            diagonal += rng.choice([0, 1, -2, 3]) * b.dag() * b
            a = [a, a + 2 * b, a * b][rng.integers(3)]
        a = a + rng.choice([0, 0.5]) * self._diagonal(1)
        shift = float(rng.choice([0.5, -40.0, 1e4])) * (f.observable == "shifted")
        hermitian = size * plus_hc(a) + shift
        a = (0.6 + 0.8j) * a if f.observable == "not Hermitian" else hermitian
        b = a.dag() if rng.random() < 0.6 else size * self._term(1, conserving=False)
        b = far if self.has_hops and rng.random() < 0.5 else b
        finite = [site for site in sites if not site.uncut]
        turned = f.basis == "auto" and f.quantity not in ("stiffness", "snapshots")
        coupling = self._centred(finite[-1], turned) if finite else None
        position = sum(k * self._number(site) for k, site in enumerate(sites))
        diagonal = size * diagonal + shift
        return Written(unit * H, self._sector(), coupling, a, b, hermitian, diagonal, position)

    def _hops(self):
        bonds = [
            x for x in itertools.pairwise(self.sites) if self._is_allowed(x, np.array([1, -1]))
        ]
        each = (self._lower(i).dag() * self._lower(j) for i, j in bonds)
        return -sum(plus_hc(self.rng.uniform(0.8, 1.5) * hop) for hop in each)

    def _far_apart(self):
        """Return operators that move one or two particles, between the two ends of the sites."""
        count, sites = int(self.rng.integers(1, 3)), self.sites
        a, b = (product(map(self._lower, own[:count])) for own in (sites, sites[::-1]))
        return a * b.dag() if self.features.quantity in _STATIC else a, b.dag()

    def _draw_turn(self, site):
        """A turn that leaves the charges diagonal is a change of phases."""
        phase = np.exp(2j * np.pi * self.rng.random() * self.features.turned)
        if site.kind != "s":
            return phase
        turn = qt.Qobj(np.diag(phase ** np.arange(site.levels)))
        if self.features.turned and self.features.sector == "none":
            angle = self.rng.choice([np.pi / 2, self.rng.uniform(0, np.pi)])
            tilt = (-1j * angle * qt.jmat((site.levels - 1) / 2, "y")).expm()
            return tilt if self.rng.random() < 0.5 else turn * tilt
        return turn

    def _spin(self, site, matrix, turned):
        turn = self.turns[site]
        return self.notation.s(site.index, turn * matrix * turn.dag() if turned else matrix)

    def _lower(self, site, turned=False):
        if site.kind == "s":
            spin = (site.levels - 1) / 2
            return self._spin(site, qt.jmat(spin, "+") / (2 * spin) ** 0.75, turned)
        lower = getattr(self.notation, site.kind)(site.index) * (0.7 if site.kind == "b" else 1)
        return self.turns[site] * lower if turned else lower

    def _number(self, site, turned=False):
        if site.kind == "s":
            return self._spin(site, qt.num(site.levels), turned)
        lower = getattr(self.notation, site.kind)(site.index)
        return lower.dag() * lower

    def _centred(self, site, turned):
        if site.kind == "b":
            return 0.4 * self._number(site)
        return 1 - 2 * self._number(site, turned) / (site.levels - 1)

    def _onsite(self, site):
        if site.kind == "b":
            n = self._number(site)
            return self.rng.uniform(0.6, 1.2) * n + 0.7 * n * (n - 1) + 0.05 * n * (n - 1) * (n - 2)
        return (
            self.rng.choice([1e-3, 1, 1]) * self.rng.uniform(-0.6, 0.6) * self._centred(site, True)
        )

    def _coupling(self):
        phases = {"negative": -1, "flips": -1, "fields": -1, "signed": self.rng.choice([-1, 1])}
        phase = phases.get(self.features.couplings, np.exp(2j * np.pi * self.rng.random()))
        return complex(self.rng.uniform(0.25, 0.7) * phase)

    def _chosen(self, width):
        return [self.sites[k] for k in self.rng.permutation(len(self.sites))[:width]]

    def _diagonal(self, width, turned=False):
        return product(self._centred(site, turned) for site in self._chosen(width))

    def _term(self, width, turned=False, conserving=True):
        """Each factor lowers (−1), raises (1), does both (2) or is diagonal (0)."""
        chosen = self._chosen(width)
        for attempt in range(50):
            flips = self.features.couplings in ("flips", "fields") and not attempt
            steps = self.rng.choice([2] if flips else [-1, 0, 1, 2], len(chosen))
            if steps.any() and (not conserving or self._is_allowed(chosen, steps)):
                break
        else:
            steps[:] = 0
        factors = []
        for site, step in zip(chosen, steps.tolist(), strict=True):
            lower = self._lower(site, turned)
            factors.append([self._centred(site, turned), lower.dag(), plus_hc(lower), lower][step])
        return product(factors)

    def _is_allowed(self, chosen, steps):
        if sum(site.kind == "c" for site, step in zip(chosen, steps, strict=True) if step) % 2:
            return False
        if self.keeps_number or self.has_hops:
            return 2 not in steps and not steps.sum()
        return not (self.keeps_parity and np.count_nonzero(steps) % 2)

    def _pinning(self):
        """Return a huge field, which favours one end of a finite site, or an empty mode."""
        site, size = self.sites[-1], 10.0 ** self.rng.integers(4, 10)
        return size * (self._number(site) if site.kind == "b" else self._centred(site, False))

    def _sector(self):
        if self.keeps_parity:
            return [(product(map(self._parity, self.sites)), int(self.rng.choice([-1, 1])))]
        if not self.keeps_number:
            return []
        most = sum(site.levels - 1 for site in self.sites)
        number, value = (
            sum(map(self._number, self.sites)),
            int(self.rng.integers(1, min(most, 3) + 1)),
        )
        return [
            (number, value) if self.features.sector == "linear" else (number * number, value**2)
        ]

    def _parity(self, site):
        """Return (−1)ⁿ, as Σₖ (−2)ᵏ C(n, k)."""
        if site.kind == "s":
            return self._spin(site, qt.Qobj(np.diag((-1.0) ** np.arange(site.levels))), False)
        n = self._number(site)
        total = term = 1
        for k in range(1, site.levels):
            term = term * (n - (k - 1)) * (-2 / k)
            total = total + term
        return total

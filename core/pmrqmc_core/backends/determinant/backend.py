"""Determinants as two back ends: the formula for free fermions, and the sampler for the rest."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pmrqmc_core.backends.determinant.formula import exact_values
from pmrqmc_core.backends.determinant.free import FreeState
from pmrqmc_core.backends.determinant.integration import IntegratingSampler
from pmrqmc_core.backends.determinant.lattice.engine import Engine
from pmrqmc_core.backends.determinant.model import Model
from pmrqmc_core.backends.determinant.phonons.kicks import phonon_engines
from pmrqmc_core.backends.determinant.sampler import (
    DeterminantSampler,
    ExtrapolatingSampler,
    PuritySampler,
)
from pmrqmc_core.backends.determinant.signs import gauged
from pmrqmc_core.backends.determinant.translation import Translated, fermion_model, translate
from pmrqmc_core.backends.determinant.trial import trial_filling
from pmrqmc_core.backends.protocol import Backend, Offer, Prepared, RegionMap, UnableError
from pmrqmc_core.compiled.jit import Longs
from pmrqmc_core.problem.measurements import Averages, Potential, Purity, ReducedState
from pmrqmc_core.problem.problem import Problem, Question
from pmrqmc_core.running.sampler import Sampler
from pmrqmc_core.running.session import Session

_QUICK_FORMULA = 1024
"""Up to this many modes the formula takes about a second, so no sampler is considered."""
_OVERHEAD = 100_000
"""Nanoseconds that an independent sample spends in Python."""
_SAMPLES = 1000
"""The independent samples of a usual run, all of which the formula replaces."""
_LARGEST_REGION, _LARGEST_SAMPLED_REGION = 900, 32
"""Modes of a Rényi entropy. Past the first Tr ρ² underflows. Past the second, its estimator has a
tail so heavy that no run would see it."""
_MOST_OVERLAPS = 10**10
"""The work of a Rényi entropy in a sector, where each two angles have an overlap of their own."""


def offer_formula(question: Question, session: Session) -> Offer:
    problem = question.problem
    products = problem.hamiltonian.terms.products
    degrees = (sum(1 if bands[0].shift else 2 for _, bands in p.factors) for p in products)
    if problem.fermions < len(problem.dims) or any(degree > 2 for degree in degrees):
        raise UnableError('method="wick" needs an H that is quadratic in fermions. Leave it out.')
    if _is_free_to_choose(session) and problem.fermions > _QUICK_FORMULA:
        raise UnableError("worldlines may be quicker.")  # If not, `offer_sampler` follows.
    return _formula(question, translate(question), "wick")


def offer_sampler(question: Question, session: Session) -> Offer:
    asked, beta = translate(question), max(question.betas)
    model = asked.flavours.model
    if not len(model.pairs) and not model.phonons:
        return _formula(question, asked, "wick" if _is_free_to_choose(session) else "determinant")
    _check_served(question, model, session)
    samplers = _samplers(question, asked)
    coldest = samplers[question.betas.index(beta)]
    cost = sum(engine.cost(beta) for engine in coldest.engines) + _OVERHEAD

    def prepare() -> Prepared:
        values = np.arange(len(asked.powers))
        squares = np.where(np.isin(values, asked.reader.squared), values, -1)
        return _prepared(question, samplers, squares)

    trial = partial(DeterminantSampler, coldest.engines[:1], asked.bare(), beta)
    offer = Offer(bool(asked.flavours.gauged.proof), cost, prepare, trial, _is_planar(model, beta))
    is_static = isinstance(question.measurement, Averages | ReducedState)
    return offer._replace(
        uses_wick=True, projects=is_static and bool(trial_filling(asked.flavours.gauged))
    )


def positive_weights(problem: Problem) -> str:
    """Return why every determinant of a problem is positive, or nothing if that is not known."""
    try:
        model = fermion_model(problem)[0]
    except UnableError:
        return ""
    if len(model.pairs) or model.phonons:
        return gauged(model).proof
    return "H is quadratic, so nothing is sampled"


def _is_free_to_choose(session: Session) -> bool:
    return session.settings.method == "auto" and not session.resumed


def _check_served(question: Question, model: Model, session: Session) -> None:
    asked = question.measurement
    lacks = {
        "nothing at beta = 0": not min(question.betas),
        f"no Rényi entropy past the limit of {_LARGEST_SAMPLED_REGION} modes": (
            isinstance(asked, Purity) and len(asked.region) > _LARGEST_SAMPLED_REGION
        ),
        "no free energy, entropy, Rényi entropy or tempering with boson modes": model.phonons
        and (isinstance(asked, Potential | Purity) or session.settings.tempering),
    }
    for what, wanted in lacks.items():
        if wanted:
            raise UnableError(f'method="determinant" has {what}. Leave method out.')


def _samplers(question: Question, asked: Translated) -> list[DeterminantSampler]:
    flavours, measurement = asked.flavours, question.measurement
    if phonons := flavours.model.phonons:
        each = ((phonon_engines(flavours, phonons, x, measurement.taus), x) for x in question.betas)
        return [ExtrapolatingSampler(engines, asked, beta) for engines, beta in each]
    if isinstance(measurement, Potential):
        return [IntegratingSampler(asked, beta, measurement.entropy) for beta in question.betas]
    engine = Engine(flavours)
    if isinstance(measurement, Purity):
        return [PuritySampler([engine] * 2, asked, beta) for beta in question.betas]
    return [DeterminantSampler([engine], asked, beta) for beta in question.betas]


def _is_planar(model: Model, beta: float) -> bool:
    """Whether fermions go around so many loops of hops that worldlines must have a poor sign."""
    hops = np.abs(sparse.triu(model.hopping, 1).data)
    loops = np.count_nonzero(beta * hops >= 1) - model.modes + len(np.unique(model.components()))
    return bool(loops >= max(model.modes / 8, 8))


def _formula(question: Question, asked: Translated, name: str) -> Offer:
    flavours, measurement = asked.flavours, question.measurement
    region = len(measurement.region) if isinstance(measurement, Purity) else 0
    if region > _LARGEST_REGION:
        raise UnableError(
            f"Tr ρ² of a region past the limit of {_LARGEST_REGION} modes underflows."
        )
    quick = flavours.model.modes <= _QUICK_FORMULA

    def states() -> list[FreeState]:
        return [FreeState(flavours, beta) for beta in question.betas]

    ready = states() if quick or len(flavours.charges) else None  # A sector may be refused.
    if ready and len(ready[0].weights) ** 2 * asked.reader.work * bool(region) > _MOST_OVERLAPS:
        raise UnableError("a Rényi entropy in this sector would take too long by determinants.")

    def prepare() -> Prepared:
        squares, count = np.full(len(asked.powers), -1), len(asked.powers)
        squares[asked.reader.squared] = count + np.arange(len(asked.reader.squared))
        formulas = [exact_values(name, asked, measurement, x) for x in ready or states()]
        return _prepared(question, formulas, squares)

    return Offer(True, 0.0 if quick else flavours.size**3 / _SAMPLES, prepare)


def _prepared(question: Question, samplers: Sequence[Sampler[Any]], squares: Longs) -> Prepared:
    asked, region = question.measurement, None
    if isinstance(asked, ReducedState):
        region = RegionMap.of((2,) * len(asked.region))
    advice = "No decoupling of the interaction was found in which determinants are positive."
    return Prepared(samplers, sign_advice=advice, squares=squares, region=region)


WICK = Backend(("wick",), offer_formula)
DETERMINANT = Backend(("determinant",), offer_sampler, reserve=True)

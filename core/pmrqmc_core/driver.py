"""The one way from a problem and a quantity to finished runs."""

from typing import Any, NamedTuple

import numpy as np

from pmrqmc_core.backends.protocol import Prepared, UnableError
from pmrqmc_core.backends.registry import choose
from pmrqmc_core.collector import collector_paused
from pmrqmc_core.limits import MAX_MAGNITUDE
from pmrqmc_core.problem.fingerprint import fingerprints
from pmrqmc_core.problem.problem import Problem, Question
from pmrqmc_core.quantities.quantity import Quantity
from pmrqmc_core.running.clock import Clock
from pmrqmc_core.running.independent import run_jointly
from pmrqmc_core.running.runner import Finished
from pmrqmc_core.running.session import Job, Session, Settings
from pmrqmc_core.tempering.tempered import tempered


class Solution(NamedTuple):
    runs: list[Finished]
    prepared: Prepared
    seeds: np.random.SeedSequence
    reached: float | None = None
    """The β that was sampled in place of ∞."""
    obstacle: str = ""
    """Why that β was not high enough, if it was not."""


def solve(
    problem: Problem, quantity: Quantity, betas: list[float], settings: Settings, clock: Clock
) -> Solution:
    """Make every check, and then sample until the quantity meets the goal."""
    question = Question(problem, quantity.measurement, quantity.operators, betas)

    def identity() -> dict[str, Any]:
        methods = None if settings.method == "auto" else [settings.method] * len(betas)
        return fingerprints(question) | {"beta": betas, "method": methods}

    session = Session.open(settings, clock, identity)
    with collector_paused():
        offer = choose(question, session)
        if quantity.only_if_sign_free and not offer.sign_free:
            raise UnableError("the observables leave a sign problem as they are written.")
        prepared = offer.prepare()
    asked = session.settings.tempering
    samplers = [tempered(each, asked, settings.cleared) for each in prepared.samplers]
    _check_units(samplers[0].known.energy_scale, [x if x < np.inf else 0 for x in betas])
    if session.checkpoint:
        names = [sampler.name for sampler in samplers]
        session.checkpoint.identity["method"] = names * (len(betas) // len(names))
    jobs = [Job(x, quantity.request(x, prepared), quantity.schedule) for x in samplers]
    runs = run_jointly(session, prepared.joint, jobs) if prepared.joint else session.run(jobs)
    return Solution(runs, prepared, session.seeds)


def _check_units(energy: float, betas: list[float]) -> None:
    if max(energy, *betas) > MAX_MAGNITUDE:
        raise ValueError(
            f"with terms of H near {energy:.0e} and beta = {max(betas):.0e}, their squares do not "
            "fit in a float. Choose units in which H is nearer to 1: divide H by some energy, and "
            "multiply beta by the same."
        )

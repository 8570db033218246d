"""The Lanczos recursion as a back end: what it refuses, and what it costs."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from pmrqmc_core.backends.lanczos import needs
from pmrqmc_core.backends.lanczos.answers import Answers
from pmrqmc_core.backends.lanczos.charges import conserved_charges, fixed_charges
from pmrqmc_core.backends.lanczos.product import Product
from pmrqmc_core.backends.lanczos.restriction import Condition
from pmrqmc_core.backends.lanczos.sampler import NAME
from pmrqmc_core.backends.lanczos.space import TOO_LARGE, Space
from pmrqmc_core.backends.lanczos.vectors import Team
from pmrqmc_core.backends.protocol import Backend, Offer, Prepared, UnableError, check_reduced_size
from pmrqmc_core.deadline import check_deadline
from pmrqmc_core.form.sectors.sector import make_sector
from pmrqmc_core.problem.measurements import LowestLine, ReducedState, Snapshots, Spectrum, TwoTimes
from pmrqmc_core.problem.problem import Operand, Question
from pmrqmc_core.running.blas import one_blas_thread
from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.running.resources import available_bytes
from pmrqmc_core.running.session import Session

_MOST_SITES, _MOST_FREE_BITS = 1024, 38
"""Larger models are refused at a glance, the second without a sector."""
_WORTH = 1e5
"""The independent samples of a Markov chain that its first answer is taken to be worth."""
_LONGEST_DEFAULT, _LONGEST_PURSUIT = 120, 86400
"""The seconds of work up to which "auto" takes it, without and with a tolerance."""


def offer(question: Question, session: Session) -> Offer:
    problem, asked, h = question.problem, question.measurement, question.problem.hamiltonian.form
    if problem.baths:
        raise UnableError('method="lanczos" needs a finite space, so no baths. Leave method out.')
    bits = sum(math.log2(dim or 1) for dim in h.dims)
    if len(h.dims) > _MOST_SITES or (bits > _MOST_FREE_BITS and not problem.sector):
        raise UnableError(f"With 2^{bits:.0f} states, {TOO_LARGE}")
    sector = make_sector(h, [(q.form, x) for q, x in problem.sector]) if problem.sector else None
    timed = question.operators if isinstance(asked, TwoTimes | Spectrum | LowestLine) else ()
    levels, fixed = fixed_charges(h.dims, sector, [x.form for x in timed if isinstance(x, Operand)])
    if isinstance(asked, ReducedState):
        check_reduced_size([levels[site] for site in asked.region])
    space = Space(levels, list(fixed.values()), conserved_charges(h, levels))
    needed = needs.needs_of(question, space)
    _check_memory(needed, space, session)
    if isinstance(asked, Snapshots):
        _check_snapshots(question, space, session)

    def prepare() -> Prepared:
        each = zip(sector.charges, sector.targets, sector.tolerances, strict=True) if sector else ()
        others = [x for k, x in enumerate(each) if k not in fixed]
        conditions = [Condition(Product(form, space), *rest) for form, *rest in others]
        check = partial(check_deadline, "finding the lowest states by the Lanczos recursion")
        with ThreadPoolExecutor(session.settings.num_cpus) as pool, one_blas_thread():
            team = Team(check, pool if session.settings.num_cpus > 1 else None)
            return Answers(question, space, conditions, session, team).prepared()

    tolerance, timeout, _ = session.settings.goal
    longest = (
        timeout * session.settings.num_cpus
        if timeout
        else (_LONGEST_PURSUIT if tolerance else _LONGEST_DEFAULT)
    )
    seconds = float(needed.work) / SECOND
    advice = f'method="lanczos" has no sign problem, and would need about {seconds:.2g} s of CPU.'
    return Offer(True, needed.work / _WORTH, prepare, too_slow=advice * (seconds > longest))


def _check_memory(needed: needs.Needs, space: Space, session: Session) -> None:
    settings = session.settings
    threads = 1 if settings.executor else min(settings.num_cpus, session.chains)
    if (total := needed.shared + threads * needed.each) > (room := available_bytes()):
        fewer = int((room - needed.shared) // (needed.each or math.inf))
        raise UnableError(
            f'method="lanczos" needs {total / 2**30:,.1f} GB of memory for subspaces of up to '
            f"{max(space.counts.values()):,} states, past the limit of {room / 2**30:.1f} GB that "
            "this process may use. "
            + (f"Pass num_cpus={fewer}." if fewer > 0 else "Take fewer sites, or pass sector=.")
        )


def _check_snapshots(question: Question, space: Space, session: Session) -> None:
    if min(question.betas) == math.inf:
        return
    if session.settings.method == "auto":
        raise UnableError(Snapshots.refusal)
    if (largest := max(space.counts.values())) > needs.LARGEST_DENSE:
        raise UnableError(
            f"random vectors give no snapshots, and a subspace of {largest:,} states is past the "
            f"limit of {needs.LARGEST_DENSE:,} that is diagonalised. Use beta=math.inf."
        )


LANCZOS = Backend((NAME,), offer, reserve=True, last_resort=True)

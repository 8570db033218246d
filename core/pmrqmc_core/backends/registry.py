"""The list of back ends, and the choice among them."""

import math

from pmrqmc_core.backends.determinant.backend import DETERMINANT, WICK
from pmrqmc_core.backends.lanczos.backend import LANCZOS
from pmrqmc_core.backends.pmr.backend import PMR
from pmrqmc_core.backends.protocol import Backend, Offer, Prepared
from pmrqmc_core.problem.measurements import Averages, LowestLine, Spectrum
from pmrqmc_core.problem.problem import Question
from pmrqmc_core.running.budget import SECOND
from pmrqmc_core.running.session import Session
from pmrqmc_core.running.sign_trial import assured_sign

BACKENDS: list[Backend] = [WICK, PMR, DETERMINANT, LANCZOS]
_ROUNDING = 1e-9
"""How far below 1 a sign may be, with no walk that has a phase."""
_RIVAL_SAMPLES, _LONGEST_TRIAL = 16, SECOND
"""A trial of the sign may go on for the work of so many samples of the rival, up to a limit."""
_UNTRIED = (
    'Leave method out, to try the others. Among them, method="lanczos" has no sign problem, and '
    "reaches about 28 qubits."
)
_NO_OTHER = (
    'method="lanczos" has no sign problem, but it needs a finite space of at most about 2^28 '
    "states, and no baths: try a smaller cluster, sector= or cutoff=."
)


def methods() -> tuple[str, ...]:
    return ("auto", *(method for backend in BACKENDS for method in backend.methods))


def choose(question: Question, session: Session, cold: float = math.inf) -> Offer:
    """Take the cheapest offer, allowing for its sign. A checkpoint keeps to its back end.

    Samplers are asked at the ``cold`` β in place of ∞.
    """
    sampled = question._replace(betas=[cold if x == math.inf else x for x in question.betas])
    if (
        isinstance(question.measurement, Spectrum | LowestLine)
        and session.settings.method != "wick"
    ):
        sampled = sampled._replace(measurement=Averages(), operators=())
    method = session.resumed.identity["method"][0] if session.resumed else session.settings.method
    offers, refusals, resort = list[Offer](), dict[Backend, ValueError](), None
    for backend in BACKENDS:
        served = [offer.cost for offer in offers if offer.sign_free]
        if method not in ("auto", *backend.methods) or 0 in served or (served and backend.reserve):
            continue
        try:
            offer = backend.offer(question if backend.last_resort else sampled, session)
            if backend.last_resort and method == "auto":
                resort = offer._replace(is_last_resort=True)
            else:
                offers = [offer] if offer.outclasses else [*offers, offer]
        except ValueError as refusal:
            refusals[backend] = refusal
    if not offers and not refusals:
        raise ValueError(f'the checkpoint is of method="{method}". Upgrade pmrqmc_plugin for it.')
    if not offers:  # The back end that takes the most such models has the reason to act on.
        widest = DETERMINANT if question.problem.leads else PMR
        raise refusals.get(widest) or next(iter(refusals.values()))
    best, sign = _cheapest(offers)
    if resort and not resort.too_slow:
        sign = _sign(best) if sign is None else sign
        is_cheaper = resort.cost * sign**2 < best.cost or sampled != question
        return resort if sign < 1 - _ROUNDING and is_cheaper else best
    return _advised(best, resort.too_slow if resort else _UNTRIED * (method != "auto"))


def _cheapest(offers: list[Offer]) -> tuple[Offer, float | None]:
    """Return an offer, and its sign if that was tried.

    A sign s multiplies the cost by 1/s². If no sign can be told from 0, the last offer is taken, as
    the later back ends have the milder sign problems.
    """
    best, least, found = offers[-1], math.inf, None
    by_cost = sorted(offers, key=lambda offer: offer.cost)
    for offer in by_cost:
        if offer.cost >= least or (offer is best is by_cost[-1] and least == math.inf):
            break
        sign = _sign(offer, by_cost[-1].cost)
        if offer.cost < least * sign**2:
            best, least, found = offer, offer.cost / sign**2, sign
    return best, found


def _sign(offer: Offer, rival: float = 0.0) -> float:
    """The dearer a ``rival``'s sample is, the longer a trial may take to beat it."""
    needed, work = math.sqrt(offer.cost / (rival or 1)), min(_RIVAL_SAMPLES * rival, _LONGEST_TRIAL)
    try:
        if offer.sign_free or not offer.trial:
            return 1.0
        return assured_sign(offer.trial(), needed, work)
    except ValueError:  # Its sampler would pass a limit.
        return 0.0


def _advised(offer: Offer, advice: str) -> Offer:
    def prepare() -> Prepared:
        prepared = offer.prepare()
        return prepared._replace(sign_advice=f"{prepared.sign_advice} {advice or _NO_OTHER}")

    return offer._replace(prepare=prepare)

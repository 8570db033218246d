"""The list of back ends, and the choice among them."""

import math

from pmrqmc_core.backends.determinant.backend import DETERMINANT, WICK
from pmrqmc_core.backends.pmr.backend import PMR
from pmrqmc_core.backends.protocol import Backend, Offer
from pmrqmc_core.problem.problem import Question
from pmrqmc_core.running.session import Session
from pmrqmc_core.running.sign_trial import assured_sign

BACKENDS: list[Backend] = [WICK, PMR, DETERMINANT]


def methods() -> tuple[str, ...]:
    return ("auto", *(method for backend in BACKENDS for method in backend.methods))


def choose(question: Question, session: Session) -> Offer:
    """Take the cheapest offer, allowing for its sign. A checkpoint keeps to its back end."""
    method = session.resumed.identity["method"][0] if session.resumed else session.settings.method
    offers, refusals = list[Offer](), dict[Backend, ValueError]()
    for backend in BACKENDS:
        served = [offer.cost for offer in offers if offer.sign_free]
        if method not in ("auto", *backend.methods) or 0 in served or (served and backend.reserve):
            continue
        try:
            offer = backend.offer(question, session)
            offers = [offer] if offer.outclasses else [*offers, offer]
        except ValueError as refusal:
            refusals[backend] = refusal
    if not offers and not refusals:
        raise ValueError(f'the checkpoint is of method="{method}". Upgrade pmrqmc_plugin for it.')
    if not offers:  # The back end that takes the most such models has the reason to act on.
        widest = DETERMINANT if question.problem.leads else PMR
        raise refusals.get(widest) or next(iter(refusals.values()))
    return _cheapest(offers)


def _cheapest(offers: list[Offer]) -> Offer:
    """A sign s multiplies the cost by 1/s². If no sign can be told from 0, the dearest is taken."""
    best, least = max(offers, key=lambda offer: offer.cost), math.inf
    for offer in sorted(offers, key=lambda offer: offer.cost):
        if offer.cost >= least or (offer is best and least == math.inf):
            break
        try:
            sign = 1.0 if offer.sign_free or not offer.trial else assured_sign(offer.trial())
        except ValueError:  # Its sampler would pass a limit.
            continue
        if offer.cost < least * sign**2:
            best, least = offer, offer.cost / sign**2
    return best

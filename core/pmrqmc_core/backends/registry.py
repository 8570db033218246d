"""The list of back ends, and the choice among them."""

from pmrqmc_core.backends.pmr.backend import PMR
from pmrqmc_core.backends.protocol import Backend, Offer
from pmrqmc_core.problem.problem import Question
from pmrqmc_core.running.session import Session

BACKENDS: list[Backend] = [PMR]


def methods() -> tuple[str, ...]:
    return ("auto", *(method for backend in BACKENDS for method in backend.methods))


def choose(question: Question, session: Session) -> Offer:
    """Take the cheapest offer, a proved sign of 1 first. A checkpoint keeps to its back end."""
    method = session.resumed.identity["method"][0] if session.resumed else session.settings.method
    offers, refusals = [], []
    for backend in BACKENDS:
        if method in ("auto", *backend.methods):
            try:
                offers.append(backend.offer(question, session))
            except ValueError as refusal:
                refusals.append(refusal)
    if not offers and not refusals:
        raise ValueError(
            f'the checkpoint is of method="{method}". Upgrade pmrqmc_plugin to resume it.'
        )
    if not offers:
        raise refusals[0]
    return min(offers, key=lambda offer: (not offer.sign_free, offer.cost))

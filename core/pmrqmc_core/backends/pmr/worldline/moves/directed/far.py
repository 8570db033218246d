"""A head's many weak channels, at a cost that follows their summed strength and not their number.

A *far* channel is not read in flight. It acts alone, with the T and Δ of `rates.py`: the head hops
at the rate (T + σΔ)/2, kept within 0 … T, and turns at the rate max(σΔ − T, 0). The two directions
then differ by Δ, as balance requires. These events are thinned from a Poisson process whose rate is
the sum of the channels' *strengths*, the most that their rates can be.

Only the part of Δ that varies with the neighbour's state is left to the channel. The rest joins the
one-site energy, where the fields of all neighbours cancel before they can turn the head.
"""

from pmrqmc_core.backends.pmr.sampling.alias import draw_alias
from pmrqmc_core.compiled.jit import inline, kernel
from pmrqmc_core.compiled.rng import exponential, uniform

from ...state.chain import Chain
from ...state.kinks import TICK
from ...state.lines import locate
from .channels import ABOVE, BELOW, ENERGY, PER_ENTRY
from .rates import Head, hop_rate

NOTHING, TURN = -1, -2
"""What `far_event` returns in place of a channel to hop along."""


@inline
def far_rates(chain: Chain, head: Head, channel: int, at: int) -> tuple[float, float, float]:
    """Return a channel's T, the part of that with the new head above, and its Δ.

    ``at`` is the position on the neighbour's line.
    """
    channels, rates = head.channels, head.channels.rates
    first = channels.table[channel] + PER_ENTRY * head.lo * channels.width
    last = first + PER_ENTRY * (chain.tables.dims[channels.neighbour[channel]] - 1)
    entry = first + PER_ENTRY * chain.lines.state[at]
    drop = rates[entry + ENERGY] - 0.5 * (rates[first + ENERGY] + rates[last + ENERGY])
    return rates[entry + ABOVE] + rates[entry + BELOW], rates[entry + ABOVE], drop


@inline
def _try_channel(chain: Chain, head: Head) -> int:
    """Draw a channel by its strength, and let it act with its share of that."""
    far, rng = head.channels.far, chain.run.rng
    k = draw_alias(far.threshold, far.alias, far.start[head.slot], far.start[head.slot + 1], rng)
    channel = far.first + k
    at = locate(chain.lines, head.channels.neighbour[channel], head.time)
    total, _, drop = far_rates(chain, head, channel, at)
    drop, pick = drop if head.up else -drop, uniform(rng) * far.strength[k]
    chain.run.work += 50
    return channel if pick < hop_rate(total, drop) else TURN if pick < drop else NOTHING


@kernel
def _try_ticks(chain: Chain, head: Head, start: int) -> int:
    """−``far_credit`` is the rate integrated from the next tick to the end of the flight."""
    end, sign, flown = head.time, 1 if head.up else -1, abs(head.time - start)
    per_tick = head.channels.far.rate[head.slot] * (chain.run.beta * TICK)
    while head.far_credit < 0:
        early = int(-head.far_credit / per_tick)
        head.time = end - sign * early
        # A hop needs a free tick on each side.
        event = _try_channel(chain, head) if 0 < early < flown else NOTHING
        if event != NOTHING:
            head.far_credit = exponential(chain.run.rng)
            return event
        head.far_credit += exponential(chain.run.rng)
    head.time = end
    return NOTHING


@inline
def far_event(chain: Chain, head: Head, start: int) -> int:
    """Return the first event in a flight from ``start``, and move the head back to there.

    Ticks that do nothing are not counted as events, for the reason in `clock.py`.
    """
    rate = head.channels.far.rate[head.slot]
    head.far_credit -= rate * (chain.run.beta * TICK) * abs(head.time - start)
    return NOTHING if head.far_credit >= 0 else _try_ticks(chain, head, start)

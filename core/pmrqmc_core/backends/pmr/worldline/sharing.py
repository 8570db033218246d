"""The warm-up divides the work of a sweep among rival moves, by what each achieves.

A move's *achievement* is the number of kinks that it makes or removes. Moves that are scaled
together share an *account*, and kinks are sorted into *classes* by the accounts that can change
them. A class that is renewed slowly counts for more: its weight is (its kinks / all that is
achieved on it)². Each account gets a share of the work in proportion to its achievement per work.

Where kinks are dense they hold each other in place. A change then spreads along a line of n legs by
diffusion, in some n² local updates of each, while a worm carries it across at once. So the
achievement of a move that travels is multiplied by (1 + n)².
"""

import numpy as np

from pmrqmc_core.compiled.jit import Bytes, Ints, Reals, Struct, inline, kernel
from pmrqmc_core.compiled.program import Routine

from .assembly import Assembly, Enclosure, When
from .component import Move
from .state.chain import Chain, warmup_gain

_PRESUMED = 0.01
"""The achievement per kink that a move is credited with unseen. Without it, kinks that are stuck
would call for no work; with more, rare ones would get too little."""
_FIRST_SWEEPS = 16
"""All moves run in full for these sweeps. Fewer would judge by noise; more waste the warm-up."""
_LEAST = 1 / 64
"""The least effort of any move."""
_BESIDE_LOOPS, _LEADING = 1 / 16, 1 / 4
"""The factor on the general moves' least effort, while loops that reach all kinks deserve the
second one. Those sweeps are so much shorter that the general moves keep their share of the time."""
_RANDOM_BIT = 24
"""This bit of a time is a coin: far below any physical scale, and above the ticks kept free."""
_STEP = 0.2
"""The part of the way to its target that log effort goes in a sweep. More overshoots; less lags."""


class Shares(Struct):
    effort: Reals
    """For each account, the factor on its moves' amounts. The largest is about 1."""
    work: Reals
    achieved: Reals
    """Means per sweep at full effort: for each account, and for each account and class."""
    kinks: Reals
    """The mean number in each class. Bit m of a class is set if account m can change it."""


class Ledger(Struct):
    shares: Shares
    least: Reals
    travels: Bytes
    on_lines: Bytes
    loops: int
    """The account of a move on the kinks that reaches all of them, or −1."""
    class_of: Ints
    legs_per_line: float
    """That each kink adds, on average over the permutations."""
    before: Reals
    after: Reals
    """For each class, the sum of a random ±1 for each kink, around the turn in hand. The square of
    its change is on average the number of kinks that came or went."""
    kinks: Reals
    work: int = 0
    """The chain's count as that turn began."""


class Turn(Struct):
    ledger: Ledger
    account: int


def share_work(moves: list[Move], assembly: Assembly) -> dict[str, Enclosure]:
    """Return, by name, the calls that enclose the turns of each move that has a rival."""
    rivals = [move for move in moves if move.account and move.amount and move.is_ready(assembly)]
    accounts = list(dict.fromkeys(move.account for move in rivals))
    if len(accounts) < 2:
        return {}
    count, classes = len(accounts), 1 << len(accounts)
    class_of = np.zeros(len(rivals[0].plan.parts), np.int32)
    for move in rivals:
        class_of[move.reached] |= 1 << accounts.index(move.account)

    def first() -> Shares:
        work, achieved, kinks = map(np.zeros, (count, count * classes, classes))
        return Shares(effort=np.ones(count), work=work, achieved=achieved, kinks=kinks)

    shares = assembly.tuning("shares", Shares, first)
    if len(shares.effort) != count:  # The stored ones are those of other moves.
        for name, fresh in first().arrays().items():
            setattr(shares, name, fresh)
    permutations = assembly.tables.permutations
    on_lines = {move.account: move.on_lines for move in rivals}
    ledger = Ledger(
        shares=shares,
        on_lines=np.array([on_lines[account] for account in accounts]),
        loops=max(
            (
                accounts.index(x.account)
                for x in rivals
                if not x.on_lines and class_of[x.reached].size == permutations
            ),
            default=-1,
        ),
        least=np.array([account.least for account in accounts if account]),
        travels=np.array([account.travels for account in accounts if account]),
        class_of=class_of,
        legs_per_line=len(assembly.tables.shift) / len(class_of) / assembly.sites,
        before=np.zeros(classes),
        after=np.zeros(classes),
        kinks=np.zeros(classes),
    )
    assembly.add(When.ON_KINKS, _fade, ledger)
    assembly.add(When.MEASURE, _divide, ledger)
    chain, enclosures = assembly.chain, {}
    for move in rivals:
        turn = Turn(ledger=ledger, account=accounts.index(move.account))
        moments = (When.WITH_PHASE, When.ON_LINES) if move.on_lines else (When.ON_KINKS,)
        enclosures[move.name] = Enclosure((_begin, chain, turn), (_end, chain, turn), moments)
    return enclosures


@inline
def _note_sign(chain: Chain, ledger: Ledger, sums: Reals, leg: int, time: int) -> None:
    kind = ledger.class_of[chain.legs.op[leg]]
    sums[kind] += 1 - 2 * ((time * (2 * leg + 1)) >> _RANDOM_BIT & 1)
    ledger.kinks[kind] += 1


@kernel
def _sum_signs(chain: Chain, turn: Turn, sums: Reals) -> None:
    ledger, lines, legs, kinks = turn.ledger, chain.lines, chain.legs, chain.kinks
    for k in range(len(sums)):
        sums[k] = ledger.kinks[k] = 0.0
    if not ledger.on_lines[turn.account]:
        for k in range(kinks.count):
            _note_sign(chain, ledger, sums, legs.start[kinks.op[k]], kinks.time[k])
        return
    for site in range(len(chain.z)):
        for at in range(lines.first[site] + 1, lines.last[site]):
            leg = lines.leg[at]
            if leg >= 0 and leg == legs.start[legs.op[leg]]:
                _note_sign(chain, ledger, sums, leg, lines.time[at])


@Routine
def _begin(chain: Chain, turn: Turn) -> None:
    ledger = turn.ledger
    chain.effort = ledger.shares.effort[turn.account]
    if chain.run.tuning:
        _sum_signs(chain, turn, ledger.before)
        ledger.work = chain.run.work


@Routine
def _end(chain: Chain, turn: Turn) -> None:
    ledger, shares = turn.ledger, turn.ledger.shares
    gain, chain.effort = warmup_gain(chain) / chain.effort, 1.0
    if chain.run.tuning and not chain.run.held:
        _sum_signs(chain, turn, ledger.after)
        shares.work[turn.account] += gain * (chain.run.work - ledger.work)
        for k in range(len(ledger.after)):
            change = ledger.after[k] - ledger.before[k]
            shares.achieved[turn.account * len(ledger.after) + k] += gain * change * change


@Routine
def _fade(chain: Chain, ledger: Ledger) -> None:
    """Make room in the running means for this sweep's turns."""
    shares, gain = ledger.shares, warmup_gain(chain)
    if chain.run.tuning and not chain.run.held:
        for k in range(len(shares.work)):
            shares.work[k] *= 1 - gain
        for k in range(len(shares.achieved)):
            shares.achieved[k] *= 1 - gain
        for k in range(len(shares.kinks)):
            shares.kinks[k] += gain * (ledger.kinks[k] - shares.kinks[k])


@inline
def _achieved(shares: Shares, account: int, kind: int) -> float:
    presumed = _PRESUMED * shares.kinks[kind] if kind >> account & 1 else 0.0
    return float(shares.achieved[account * len(shares.kinks) + kind] + presumed)


@inline
def _deserved_effort(shares: Shares, account: int) -> float:
    """Return the efficiency over the work at full effort, up to a factor common to all."""
    worth = 0.0
    for kind in range(len(shares.kinks)):
        renewed = 1e-300
        for other in range(len(shares.effort)):
            renewed += shares.effort[other] * _achieved(shares, other, kind)
        worth += _achieved(shares, account, kind) * (shares.kinks[kind] / renewed) ** 2
    return float(worth / (1 + shares.work[account]) ** 2)


@Routine
def _divide(chain: Chain, ledger: Ledger) -> None:
    """Move each effort a part of the way, as the weights of the classes answer to it."""
    shares, wanted, most = ledger.shares, ledger.before, 0.0
    if not chain.run.tuning or chain.run.held or chain.pace.sweeps < _FIRST_SWEEPS:
        return
    for k in range(len(shares.effort)):
        wanted[k] = _deserved_effort(shares, k)
        if ledger.travels[k]:
            wanted[k] *= (1 + ledger.legs_per_line * chain.pace.kinks) ** 2
        most = max(most, wanted[k])
    floor = _BESIDE_LOOPS if ledger.loops >= 0 and wanted[ledger.loops] > _LEADING * most else 1.0
    for k in range(len(shares.effort)):
        least = max(ledger.least[k] * (1.0 if ledger.travels[k] else floor), _LEAST)
        effort = max(wanted[k] / most, least) if most else 1.0
        shares.effort[k] *= (effort / shares.effort[k]) ** _STEP

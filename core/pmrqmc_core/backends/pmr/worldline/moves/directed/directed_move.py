"""When the directed worm runs, and how many worms make a sweep."""

import numpy as np

from pmrqmc_core.backends.pmr.sampling.tables import Tables
from pmrqmc_core.compiled.jit import Struct, kernel
from pmrqmc_core.compiled.program import Routine

from ...assembly import Assembly, When
from ...component import Account, Coverage, Move
from ...state.chain import Chain, round_at_random, sweep_size, warmup_gain
from ...state.hook import Hook, hook
from ...state.undo import keep_lines, undo_if_abandoned
from ...variates import TIMES, Variates, wanted
from .balances import Balances, note_balances
from .channels import PER_ENTRY, Channels, build_channels, linear_terms
from .clock import MemoryClock, clock_rates, run_clock
from .ends import EndEstimator, make_pairs
from .far_tables import WEAK, split_channels
from .measurable import measurable
from .pair_weights import build_pair_weights
from .rates import Head, WormTuning, fill_rates
from .structure import Structure, find_structure
from .travel import directed_worm

_MOVING, _MEASURING = 4.0, 2.0
"""Events per site and kink in a sweep. Fewer would spend more of the time on measuring closed
configurations that are alike. Beside a move that mixes alone, the worm is there only to measure."""
_BESIDE_PAIRS = 3.0
"""Events per site and kink if pair moves, which do part of the worm's job, run on a memory too."""
_UNTAILED = 0.5
"""The further share of events for worms with no tail, which alone change what hops conserve."""
_IN_SECTOR = 0.7
"""Its least effort there, as no other fast move takes particles from one species to another."""
_CROWDED = 10
"""Up to this many channels, reading them all is faster than asking which of them has changed."""
_WARMUP_PATIENCE, _PATIENCE = (1 << 16, 32), (1 << 20, 256)
"""The events after which a worm is taken back: a least number, and so many per site and kink. More
would lengthen the worst sweep. Fewer would cut off worms that cross a barrier, or that measure."""


class Untailed(Struct):
    worm_length: float = 16.0
    """Events per attempt to start a worm that has no tail."""


class Worms(Struct):
    amount: float
    untailed_amount: float
    """Each kind of worm has its own events, or the longer kind would take nearly all of them."""
    untailed: Untailed
    head: Head
    pairs: EndEstimator


class DirectedWorm(Move):
    name = "directed"
    _only_measures = False
    follows_glue = True
    account = Account(name, travels=True)

    @property
    def reached(self) -> list[int]:
        return self._structure.reached

    @property
    def _structure(self) -> Structure:
        return self.model.table("structure", lambda: find_structure(self.plan.hamiltonian))

    @property
    def _has_tails(self) -> bool:
        """Whether a site has so many partners, on average, that most of them must be weak."""
        form = self.plan.hamiltonian
        return 2 * WEAK * max(len(form.diagonal), len(self._structure.hops)) > len(form.dims)

    def take(self, parts: list[int]) -> list[int]:
        self.parts, left = measurable(self.plan, self._structure, parts)
        return left

    def coverage(self, covered: Coverage) -> Coverage:
        structure = self._structure
        reached = len(self.reached)
        if not reached:
            return Coverage()
        # A worm keeps only linear charges, and glued replicas need not share the others.
        charges = self.plan.sector.charges if self.plan.sector else ()
        stays = not self.plan.problem.replicas or all(linear_terms(q) for q in charges)
        return Coverage(
            cycles=structure.regular and stays,
            states=structure.regular and all(structure.weights) and not self.plan.sector,
            share=reached / len(self.plan.hamiltonian.permutations),
            tails=self._has_tails,
        )

    def choose_amount(self, covered: Coverage) -> float:
        self.account = Account(self.name, _IN_SECTOR if self.plan.sector else 0.0, travels=True)
        self._only_measures = covered.everything or covered.singles or covered.pairs
        if self._only_measures:
            return _MEASURING if self.parts else 0.0
        if covered.cycles and self.model.remembers_simply:
            return _BESIDE_PAIRS
        return _MOVING if self.reached else 0.0

    def install(self, assembly: Assembly) -> None:
        tables, levels = assembly.tables, assembly.state.levels
        channels = self.model.table(("channels", levels), lambda: self._channels(tables, levels))
        pairs = make_pairs(self, self._structure, assembly)
        degree = int(np.diff(channels.channel_start).max(initial=0))
        head = Head(
            channels=channels,
            tuning=self._tuning(assembly),
            starts=assembly.counter("directed worm"),
            cursor=np.zeros(degree, np.int64),
            rates=np.zeros(PER_ENTRY * degree),
            until=np.zeros(degree, np.int64),
            crowded=degree > _CROWDED and not (channels.any_reads or len(channels.wide)),
            excess=np.zeros(len(tables.charge_target)),
            area=np.zeros(len(tables.charge_target)),
            clock=Hook(),
            clock_rates=np.zeros(0),
        )
        if self.model.remembers:
            self._attach_clock(assembly, head)
        share = _UNTAILED if channels.single_scale > 0 else 0.0
        worms = Worms(
            amount=self.amount,
            untailed_amount=self.amount * share,
            untailed=assembly.tuning("untailed worm", Untailed) if share else Untailed(),
            head=head,
            pairs=pairs,
        )
        assembly.add(When.WITH_PHASE, _run_worms, worms)
        plain = not (self.model.remembers or self.plan.problem.replicas)
        plain &= tables.sign_free and not (self._only_measures or self._has_tails)
        if plain and (variates := wanted(assembly, TIMES)):
            assembly.add(When.MEASURE, note_balances, self._balances(assembly, variates))

    def _balances(self, assembly: Assembly, variates: Variates) -> Balances:
        form, structure = self.plan.hamiltonian, self._structure
        return Balances(
            weights=self.model.table("pair weights", lambda: build_pair_weights(form, structure)),
            variates=variates,
            z=np.zeros(assembly.sites, np.int32),
            now=np.zeros(len(assembly.tables.energy.owner)),
            since=np.zeros(assembly.sites, np.int64),
            ahead=np.zeros(assembly.sites, np.int64),
        )

    def _attach_clock(self, assembly: Assembly, head: Head) -> None:
        model, key = self.model, ("clock", assembly.state.levels)
        clock = MemoryClock(chain=assembly.chain, channels=model.memory_channels, links=model.links)
        head.clock = hook(run_clock, head, clock)
        head.clock_rates = model.table(
            key, lambda: clock_rates(model.memory, model.links, head.channels)
        )

    def _tuning(self, assembly: Assembly) -> WormTuning:
        zeros = np.zeros((2, len(assembly.tables.charge_target)))
        tuning = assembly.tuning(
            self.name, WormTuning, lambda: WormTuning(potentials=zeros[0], mean_potentials=zeros[1])
        )
        if not assembly.chain.run.tuning:
            tuning.potentials[:] = tuning.mean_potentials
        return tuning

    def _channels(self, tables: Tables, levels: int) -> Channels:
        built = build_channels(self.plan, self._structure, levels, self.model.scales.max(initial=0))
        fill_rates(built, tables, np.zeros(len(tables.dims), np.int32))
        split_channels(built, tables.dims)
        return built


@kernel
def _run_kind(chain: Chain, own: Worms, with_tail: bool, length: float) -> float:
    """Run the worms of one kind for a sweep, and return the new mean of their ``length``."""
    head, amount = own.head, own.amount if with_tail else own.untailed_amount
    attempts = 1 + int(amount * sweep_size(chain) / length)
    if chain.effort < 1:
        attempts = round_at_random(chain, chain.effort * attempts)
        if not attempts:
            return length
    own.pairs.share, before = 1 / attempts, head.events
    least, per_kink = _WARMUP_PATIENCE if chain.run.tuning else _PATIENCE
    patience = int(least + per_kink * sweep_size(chain))
    keep_lines(chain)
    for _ in range(attempts):
        head.deadline = head.events + patience
        directed_worm(chain, head, own.pairs, with_tail)
    undo_if_abandoned(chain, len(own.pairs.ends.favoured_slot) > 0)
    if chain.run.tuning:
        length += warmup_gain(chain) * ((head.events - before) / attempts - length)
    return length


@Routine
def _run_worms(chain: Chain, own: Worms) -> None:
    tuning = own.head.tuning
    tuning.worm_length = _run_kind(chain, own, True, tuning.worm_length)
    if own.untailed_amount:
        own.untailed.worm_length = _run_kind(chain, own, False, own.untailed.worm_length)

"""When the updates of one or two kinks run: wherever faster moves cannot change all kinks."""

from pmrqmc_core.compiled.program import Routine

from ...assembly import Assembly, When
from ...component import GENERAL, Coverage, Move
from ...state.chain import Chain, round_at_random, running, sweep_size
from ...variates import LONE_PAIRS, wanted
from .kink_updates import Updates, kink_update
from .lone_pairs import empty_lone_pairs, note_lone_pairs
from .pair_groups import find_pair_groups

_UPDATES = 2.0
"""Per site and kink in a sweep. Fewer leave sweeps correlated; more take time from other moves."""
_UPDATES_BESIDE_WORM = 1.0
"""The same where a directed worm suffices, but integrated modes often make it retrace its path."""


class KinkMoves(Move):
    name = "metropolis"
    follows_glue = True
    account = GENERAL

    def choose_amount(self, covered: Coverage) -> float:
        if covered.everything or covered.pairs or not self.plan.hamiltonian.permutations:
            return 0.0
        if covered.cycles:
            return _UPDATES_BESIDE_WORM if self.model.remembers_simply else 0.0
        return _UPDATES

    def install(self, assembly: Assembly) -> None:
        own = Updates(
            amount=self.amount,
            families=self.model.families,
            insertions=assembly.counter("pair insertion"),
            deletions=assembly.counter("pair deletion"),
            shifts=assembly.counter("time shift"),
            segments=assembly.counter("segment"),
        )
        assembly.add(When.ON_LINES, _update_kinks, own)
        if not (self.model.remembers or self.plan.problem.replicas):
            self._install_control(assembly)

    def _install_control(self, assembly: Assembly) -> None:
        groups = self.model.table("pairs", lambda: find_pair_groups(self.plan.hamiltonian))
        if groups and (variates := wanted(assembly, LONE_PAIRS)):
            own = empty_lone_pairs(groups, variates, assembly.sites)
            assembly.add(When.MEASURE, note_lone_pairs, own)


@Routine
def _update_kinks(chain: Chain, own: Updates) -> None:
    for _ in range(round_at_random(chain, chain.effort * own.amount * sweep_size(chain))):
        if running(chain):
            kink_update(chain, own)

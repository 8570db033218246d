"""Give a chain the routines through which all moves and swaps feel the memory."""

from pmrqmc_core.compiled.program import Routine

from .memory.filters import Filters, closed_gain, empty_filters
from .memory.stretch_gain import Retardation, stretch_gain
from .model import Model
from .state.chain import Chain
from .state.hook import hook


def attach_memory(model: Model, chain: Chain, on_lines: bool) -> None:
    chain.recall.reweigh = hook(_reweigh, chain, empty_filters(model.baths))
    if on_lines:
        retardation = Retardation(channels=model.memory_channels, links=model.links)
        chain.recall.stretch = hook(stretch_gain, chain, retardation)


@Routine
def _reweigh(chain: Chain, filters: Filters) -> None:
    """Nothing is kept between calls, as swaps change the kinks and an opening changes β."""
    other = closed_gain(chain, filters, chain.recall.beta)[0]
    chain.recall.change = other - closed_gain(chain, filters, chain.run.beta)[0]

"""The sizes past which a call is refused, so that it neither hangs nor runs out of memory."""

MAX_PERMUTATIONS = 2_000_000
"""In one operator: larger models, against the time and memory that their tables take to build."""
MAX_KINKS = 20_000_000
"""Expected in one chain: colder and larger runs, against its memory and the time of a sweep."""
MAX_OCCUPATION = 1 << 16
"""Of a boson mode: fuller modes, against the tables that are kept for each of its levels."""
MAX_BYTES = 2 << 30
"""For the bins of a call: more values and temperatures, against running out of memory."""
MAX_KINKS_PER_SITE = 300_000
"""Colder runs, against the cost of an insertion into a site's sorted array of kinks."""
MAX_GRAPHS = 4 * MAX_KINKS
"""Drawn by one cluster update, or `MAX_KINKS_PER_SITE` on each site. Past it, other moves serve."""
MAX_WALK_LENGTH = 50_000
"""Colder runs of the walk sampler, against moves whose time grows in proportion to the length."""
MAX_WALK_SPREAD = 10_000_000
"""Beta times an energy change: wider spectra, against strain on the divided differences."""
MAX_REDUCED_STATES = 128
"""Of a reduced density matrix: larger regions, against an observable for each of its elements."""
MAX_PHASES = 1 << 24
"""Positions times wavevectors where no FFT serves: larger maps, against 16 bytes for each."""
MAX_STEP_STATES = 1 << 22
"""Listed to check one permutation's steps in a position: wider terms, against time and memory."""
MAX_MAGNITUDE = 1e150
"""Of β and of a term of H: the specific heat needs their squares."""

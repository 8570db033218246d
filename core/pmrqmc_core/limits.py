"""The sizes past which a call is refused, so that it neither hangs nor runs out of memory."""

MAX_PERMUTATIONS = 2_000_000
"""Permutations in one operator. The tables for more take too long and too much memory to build."""
MAX_KINKS = 20_000_000
"""Off-diagonal operators (kinks) expected in one chain. Memory and sweep time grow with them."""
MAX_OCCUPATION = 1 << 16
"""Quanta in one boson mode. Tables hold every level up to the highest that is reached."""
MAX_BYTES = 2 << 30
"""Memory for the bins of one call, which grows with its observables and temperatures."""
MAX_KINKS_PER_SITE = 300_000
"""Kinks on one site. They are a sorted array, so with more each insertion would be too slow."""
MAX_GRAPHS = 4 * MAX_KINKS
"""Graphs in one cluster update. For more, or `MAX_KINKS_PER_SITE` a site, other moves are used."""
MAX_WALK_LENGTH = 50_000
"""Operators in a walk of the walk sampler, whose sweeps slow down in proportion to that length."""
MAX_WALK_SPREAD = 10_000_000
"""β times the energy change of one step. A wider spread costs the divided differences digits."""
MAX_REDUCED_STATES = 128
"""The dimension of a reduced density matrix, each of whose elements is one observable."""
MAX_PHASES = 1 << 24
"""Positions times wavevectors of a structure factor with no FFT. Each pair takes 16 bytes."""
MAX_STEP_STATES = 1 << 22
"""States listed to find how far one term of H moves a particle. More take too long to list."""
MAX_MAGNITUDE = 1e150
"""The largest β or term of H. The specific heat needs their squares, which must not overflow."""

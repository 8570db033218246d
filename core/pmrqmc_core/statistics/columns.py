"""The columns of a bin: what every sampler records, and how values follow from it.

Each column is a mean per sweep. With m the mean over bins, and e and the offsets from `Known`:

    average sign = m[SIGN] / m[NORM]
    ⟨H − e⟩      = m[ENERGY] / m[SIGN]
    ⟨(H − e)²⟩   = m[ENERGY_SQUARED] / m[SIGN]
    value k      = offsets[k] + (m[c] + i·m[c + 1]) / m[SIGN]      c = FIRST_VALUE + PER_VALUE·k
    ⟨|A − offsets[k]|²⟩ = m[c + 2] / m[SIGN]       if value k is a diagonal observable A

MONITOR is any number that a sampler chooses and names, and that drifts until a chain is warm. It is
not weighted by the sign. A sampler may give the columns from FIRST_VALUE on a meaning of its own.
"""

SIGN, NORM, ENERGY, ENERGY_SQUARED, MONITOR, FIRST_VALUE = range(6)
PER_VALUE = 3

"""The cluster move keeps the exact distribution of worldlines."""

import pytest

from worldline_alone import run_alone
from worldline_support import spins

pytestmark = pytest.mark.quick

COUPLINGS = {(0, 1): (-1, -0.4, 0.3), (1, 2): (-0.5, -0.3, -0.9), (0, 2): (-0.8, 0.3, 1.4)}


@pytest.mark.parametrize("field", ["none", "transverse", "tilted"])
@pytest.mark.parametrize("sizes", [(0.5, 0.5, 0.5), (1, 1.5)], ids=["halves", "higher"])
def test_clusters(sizes, field):
    def model(s):
        S = spins(s, sizes)
        bonds = {bond: J for bond, J in COUPLINGS.items() if max(bond) < len(S)}
        H = sum(J[a] * S[i][a] * S[j][a] for (i, j), J in bonds.items() for a in range(3))
        if field != "none":
            H -= 0.7 * S[0][0] + 0.4 * S[1][0]
        return H + 0.9 * S[0][2] - 0.5 * S[1][2] if field == "tilted" else H

    dims = [int(2 * size + 1) for size in sizes]
    run_alone(model, dims, {"cluster": 1}).assert_exact(changed=0.7)

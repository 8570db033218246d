"""A change of basis as arrays for a file."""

import numpy as np

from pmrqmc_core.backends.pmr.bases.basis import Basis
from pmrqmc_core.storage.archive import Tree


def basis_to_tree(basis: Basis) -> Tree:
    """Groups may share a unitary, which is stored once. Those of one shape form one array."""
    stacks: dict[str, Tree] = {}
    rows: dict[tuple[str, int], int] = {}
    for group, unitary in basis.unitaries.items():
        name = f"{len(group)} sites, {len(unitary)} states"
        stack = stacks.setdefault(name, {"unitaries": [], "groups": [], "rows": []})
        if (name, id(unitary)) not in rows:
            rows[name, id(unitary)] = len(stack["unitaries"])
            stack["unitaries"].append(unitary)
        stack["groups"].append(group)
        stack["rows"].append(rows[name, id(unitary)])
    return {
        "turned": {name: {k: np.array(x) for k, x in own.items()} for name, own in stacks.items()},
        "modes": np.array(list(basis.displacements), np.int64),
        "displacements": np.array(list(basis.displacements.values()), np.complex128),
    }


def basis_from_tree(tree: Tree) -> Basis:
    unitaries = {}
    for stack in tree["turned"].values():
        shared = list(stack["unitaries"])
        for group, row in zip(stack["groups"].tolist(), stack["rows"].tolist(), strict=True):
            unitaries[tuple(group)] = shared[row]
    displacements = zip(tree["modes"].tolist(), tree["displacements"].tolist(), strict=True)
    return Basis(unitaries, dict(displacements))

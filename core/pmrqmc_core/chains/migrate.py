"""Bring the contents of a file from an earlier format version up to the present one."""

from typing import Any

import numpy as np


def migrate(tree: dict[str, Any], kind: str, version: int) -> None:
    """Change the tree in place. Results are the same in all versions so far."""
    if kind == "checkpoint" and version < 2:
        for temperature in tree["temperatures"].values():
            for chain in temperature["chains"].values():
                _to_version_2(chain["state"])


def _to_version_2(state: dict[str, Any]) -> None:
    """A worldline chain also counts segment moves, and has a rate that 1 leaves without effect."""
    if "times" in state:
        for counter in ("tried", "accepted"):
            state[counter] = np.append(state[counter], 0)
        state["cycle_rate"] = np.array(1.0)

"""Bring the contents of a file from an earlier format version up to the present one."""

import json
from typing import Any

import numpy as np

_BIASED = (
    "was begun by a release whose energy and specific heat could be biased if, as here, H has very "
    "weak terms or uncoupled spins. To measure them afresh, pass another path as checkpoint."
)
# The layout of version 2. It must not follow later changes to the samplers.
_WORLDLINE_MOVES = (
    "classical, pair insertion, pair deletion, time shift, seam insertion, seam removal, source, "
    "head shift, directed worm, cluster, segment"
)
_WALK_MOVES = (
    "worm, block swap, source, pair, local swap, cycle completion, "
    "classical, projection, loop reversal, loop exchange, mirror"
)
_WORLDLINE_TUNING = {
    "pace": "sweeps kinks reach",
    "classical": "stride",
    "directed": "worm_length potentials mean_potentials stiffness nudges",
    "cluster": "centre trace covariance variance fourth multiple",
    "seam share": "cycle_rate",
}


def migrate(tree: dict[str, Any], kind: str, version: int) -> None:
    """Change the tree in place. Results are the same in all versions so far."""
    if kind == "checkpoint" and version < 2:
        _to_version_2(tree)
    if kind == "checkpoint" and version < 3:
        _to_version_3(tree)
    if kind == "checkpoint" and version < 4:
        _to_version_4(tree)


def _to_version_2(tree: dict[str, Any]) -> None:
    """A worldline chain counts segment moves, and has new tuning that starts without effect.

    Version 1 could fit a control variate to a count that never came up, whose variance is only its
    squared expectation. That fit is dropped, and a caveat stays with the bins that it went into.
    """
    tree["caveat"] = ""
    for temperature in tree["temperatures"].values():
        tuning = temperature["stage"][0]
        for chain in temperature["chains"].values():
            state = chain["state"]
            if "times" not in state:
                continue
            for counter in ("tried", "accepted"):
                state[counter] = np.append(state[counter], 0)
            state["cycle_rate"] = np.array(1.0)
            state["mean_potentials"] = state["potentials"].copy()
            unseen = np.sqrt(state["variance"]) * (state["sweeps"] + 3) < 20
            if state["multiple"][unseen].any() and not tuning:
                tree["caveat"] = _BIASED
            state["multiple"][unseen] = 0.0


def _to_version_3(tree: dict[str, Any]) -> None:
    """A chain's one dict of arrays becomes a configuration, tunings by owner, and a generator.

    It has no ladder, and is past its start.
    """
    tree["identity"] = json.dumps(json.loads(tree["identity"]) | {"choice of tempering": None})
    for temperature in tree["temperatures"].values():
        temperature["trail"] = {
            "chains": np.zeros(0, np.int64),
            "kinks": np.zeros(0, np.int64),
            "sums": np.zeros((0, 0, 3)),
            "recalled": False,
        }
        for chain in temperature["chains"].values():
            chain["state"] = _separated(chain["state"])


def _separated(old: dict[str, Any]) -> dict[str, Any]:
    def taken(names: str) -> dict[str, Any]:
        return {name: old.pop(name) for name in names.split()}

    worldline = "times" in old
    moves = (_WORLDLINE_MOVES if worldline else _WALK_MOVES).split(", ")
    counts = np.column_stack([old.pop("tried"), old.pop("accepted")])
    new = taken("visits levels room") | {
        "configuration": taken("z ops times" if worldline else "z ops"),
        "generator": old.pop("rng"),
        "tallies": np.zeros(4, np.int64),
        "hotter": {},
        "counts": dict(zip(moves, counts, strict=True)),
    }
    tuning = {owner: taken(names) for owner, names in _WORLDLINE_TUNING.items() if worldline}
    return new | {"tuning": tuning | {"seam" if worldline else "walk": old}}


def _to_version_4(tree: dict[str, Any]) -> None:
    """Temperatures become jobs, a ladder's state wraps its rungs', and each chain has its trail."""
    tree["kept"] = {"basis": tree.pop("basis")} if "basis" in tree else {}
    tree["jobs"] = tree.pop("temperatures")
    for job in tree["jobs"].values():
        trail = job.pop("trail")
        for chain in job["chains"].values():
            chain["state"] = _wrapped(chain["state"])
        for k, chain in enumerate(trail["chains"].tolist()):
            job["chains"][str(chain)]["state"]["cold"]["trail"] = {
                "kinks": trail["kinks"][k],
                "sums": trail["sums"][:, k],
                "recalled": trail["recalled"],
            }


def _wrapped(state: dict[str, Any]) -> dict[str, Any]:
    hotter, (round_trips, _, _, cleared) = state["hotter"], state["tallies"]
    for rung in (state, *hotter.values()):
        rung["dropped"] = rung.pop("tallies")[1:3]
        rung["trail"] = {"kinks": 0, "sums": np.zeros((0, 3)), "recalled": False}
        del rung["hotter"]
        rung["tuning"].pop("lone pairs", None)
        if balances := rung["tuning"].pop("balances", None):
            rung["tuning"]["variates"] = _joint_fit(balances)
    swaps, trial = (state["tuning"].pop(name, {}) for name in ("ladder", "trial"))
    if swaps:
        swaps["orders"] = swaps.pop("kinks")
    ladder = {"swaps": swaps, "trial": trial, "round_trips": round_trips, "cleared": cleared}
    return ladder | {"cold": state, "hotter": hotter}


def _joint_fit(balances: dict[str, Any]) -> dict[str, Any]:
    """The worm's two control variates keep their multiples, in the fit that all now share."""
    return {name: np.zeros(5) for name in ("square", "fourth", "work")} | {
        "mean": np.r_[np.zeros(4), balances["centre"]],
        "covariance": np.zeros(25),
        "multiple": np.r_[0, balances["multiple"], 0],
        "frozen": np.array(True),
    }

"""Error bars for the entries of a histogram that were seldom or never hit."""

import numpy as np

from pmrqmc_core.statistics.doubts import TO_STOP
from pmrqmc_core.statistics.jackknife import Estimates, Flags
from pmrqmc_core.statistics.known import THERMODYNAMICS
from pmrqmc_core.statistics.report import Report

_QUANTILE = 0.25
"""Of the errors of the entries that were often hit. The least of them is low by chance."""


def with_pooled_errors(report: Report, opened: Flags) -> Report:
    """Give each rare entry at least the error of a common one, and lift the doubts about it.

    Hits on all entries weigh about the same, beside their operators' size. So one that had few
    hits has less error than one that had many. The entries lie in rows, one for each τ. Those that
    open walks measure, as ``opened`` says for one row, are compared apart from the others.
    """
    found = Estimates._make(field.copy() for field in report.estimates)
    own = Estimates._make(field[THERMODYNAMICS:].reshape(-1, len(opened)) for field in found)
    scale = report.request.formulas.scale.reshape(own.stderr.shape)
    sampled = (own.stderr > 0) & np.isfinite(own.stderr) & (scale > 0)
    common, floor = sampled & (own.events >= TO_STOP.events), np.zeros(scale.shape)
    for group in (opened, ~opened):
        each = zip(own.stderr, scale, common & group, strict=True)
        typical = np.array(
            [np.quantile(e[c] / s[c], _QUANTILE) if c.any() else 0 for e, s, c in each]
        )
        floor[:, group] = np.where(typical > 0, typical, typical.max())[:, np.newaxis]
    rare = sampled & ~common & (floor > 0)
    own.stderr[rare] = np.maximum(own.stderr, floor * scale)[rare]
    own.independent[rare], own.chance[rare] = len(report.series.rows), 1.0
    bounded = np.concatenate([np.zeros(THERMODYNAMICS, np.bool_), rare.ravel()]) | report.bounded
    return report._replace(
        estimates=found, bounded=bounded, incomplete=report.incomplete & ~bounded
    )

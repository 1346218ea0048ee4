"""Ranking the cases of a sweep.

Every case is measured at the same draws of the parameters, so the interval of its gap to the best is that of a paired
difference, which is often much narrower than either case's own.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from caremarket.counterfactual.answer import Answer, Measured
from caremarket.counterfactual.intervals import interval
from caremarket.counterfactual.search.cases import Case
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.counterfactual.tables import caveat_columns
from caremarket.quantity import Quantity, limits_of

_DIGITS = 12  # cases that differ by less are tied


def ranked_row(answer: Answer, sweep: Sweep, case: Case) -> Measured | None:
    """The row by which a case is ranked. A sweep of sites by volume or share ranks by the new facility's own."""
    facility = sweep.facility or (case.opened if sweep.rank in ("volume", "share") else None) or ""
    for one in answer.measured.values():
        sums = one.point
        if sums.table == "scenarios" and sums.before is not None and sums.metric == sweep.rank:
            facilities = np.broadcast_to(np.asarray(sums.keys["facility"], dtype=object), sums.size)
            if len(rows := np.flatnonzero(facilities == facility)):
                return one.picked(rows[:1])
    return None


def _handicap(one: Measured, lowest_first: bool, better: str | None) -> float:
    """What ranks a case before its number does, lowest first.

    A number that leaves out stranded patients looks better than it is, so the case is worse than any that strands
    fewer. A bound that hides how far down a case belongs puts it after those whose numbers are known.
    """
    caveats = list(one.caveats())
    stranded = max((caveat._stranded for caveat in caveats), default=0.0)
    if stranded and better is not None:
        is_best_first = lowest_first == (better == "lower")
        return 1 + stranded if is_best_first else -stranded
    return float(any(caveat.bound == ("at least" if lowest_first else "at most") for caveat in caveats))


def _ends(changes: np.ndarray, samples: np.ndarray, recentre: bool) -> tuple[np.ndarray, np.ndarray]:
    """The intervals of cases in columns. A case that lacks some draws takes the rest."""
    lower, upper = interval(changes, np.nan_to_num(samples), recentre)
    for case in np.flatnonzero(np.isnan(samples).any(axis=0)):
        known = samples[~np.isnan(samples[:, case])][:, [case]]
        (lower[case],), (upper[case],) = interval(changes[[case]], known, recentre)
    return np.minimum(lower, changes), np.maximum(upper, changes)


def ranked(cases: Mapping[str, Measured], sweep: Sweep, quantity: Quantity) -> pd.DataFrame:
    """One model's rows of the table "sweep", in the order of the cases."""
    found = list(cases.values())
    baselines, values = np.array([one.point.numbers() for one in found]).reshape(-1, 2).T
    changes = values - baselines
    lowest_first = (sweep.best or quantity.better or "higher") in ("lower", "lowest")
    scale = np.nanmax(np.abs(changes[np.isfinite(changes)]), initial=0) or 1
    merit = np.round(changes / scale, _DIGITS) * (1 if lowest_first else -1)
    handicaps = [_handicap(one, lowest_first, quantity.better) for one in found]
    order = pd.Series(list(zip(np.isnan(merit), handicaps, np.nan_to_num(merit), strict=True)))
    ranks = order.rank(method="min").to_numpy()
    best = int(np.argmin(ranks))

    samples = np.full((max(len(one.valid) for one in found), len(found)), np.nan)
    for column, one in enumerate(found):
        samples[np.flatnonzero(one.valid), column] = one.samples()[:, 0]
    recentre = any(one.recentre for one in found)
    lower, upper = _ends(changes, samples, recentre)
    least, most = limits_of(quantity)
    starts_at_zero = (baselines == 0) & (least <= values) & (values <= most)
    lower = np.where(starts_at_zero, np.maximum(lower, least), lower)
    upper = np.where(starts_at_zero, np.minimum(upper, most), upper)
    gap_lower, gap_upper = _ends(changes - changes[best], samples - samples[:, [best]], recentre)

    limits = [caveat_columns(one.point.flags, 1) for one in found]
    numbers = {"baseline": baselines, "value": values, "change": changes, "lower": lower, "upper": upper}
    gaps = {"gap_to_best": changes - changes[best], "gap_lower": gap_lower, "gap_upper": gap_upper}
    caveats = {name: [row[name][0] for row in limits] for name in ("bound", "caveat")}
    labels = {"over": sweep.over, "case": list(cases), "metric": sweep.rank}
    return pd.DataFrame({**labels, **numbers, "rank": ranks, **gaps, **caveats})

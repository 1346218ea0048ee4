"""The report's sections on the nested logit: the criterion for potential demand, and the substitution patterns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import caremarket as cm

if TYPE_CHECKING:
    import pandas as pd


class _Shown(NamedTuple):
    """One segment's fit, and its rows of a table after any suppression."""

    title: str
    fit: cm.Fit
    rows: pd.DataFrame


def _with_table(results: cm.Results, name: str) -> Iterator[_Shown]:
    """The `nested_akm` fits, by segment, that have the table `name`."""
    for model, fit in results.fits.items():
        for part in fit.segments.values() or [fit]:
            if name in part.tables and part.profile and part.profile.estimator == "nested_akm":
                table = results.tables[name]
                rows = table[(table["model"] == model) & (table["segment"] == part.segment)]
                yield _Shown(f"{model}, {part.segment}" if part.segment else model, part, rows)


def potential_demand_section(results: cm.Results) -> cm.Section | None:
    """The criterion against θ, for each model that estimated it."""
    from matplotlib.figure import Figure

    blocks: list[Any] = []
    for title, fit, curve in _with_table(results, "potential_demand"):
        figure = Figure(figsize=(6, 3), layout="constrained")
        axes = figure.subplots()
        axes.loglog(curve["theta"], curve["criterion"])
        axes.axvline(fit.diagnostics["theta"], color="grey", linestyle="--")
        axes.set(xlabel="theta", ylabel="Gap between the two fits")
        blocks.append((f"{title}: the dashed line is the theta that the model uses.", figure))
    text = (
        "Potential demand is theta times an area's population, plus 1 - theta times its highest admissions. The chosen "
        "theta brings the fits with and without area effects closest. A flat curve means that theta is weakly "
        "identified."
    )
    return cm.Section("Potential demand", [text, *blocks]) if blocks else None


def _with_intervals(rows: pd.DataFrame) -> list[str]:
    return [f"{row.estimate:.3g}\n({row.lower:.3g} to {row.upper:.3g})" for row in rows.itertuples()]


def substitution_section(results: cm.Results) -> cm.Section | None:
    """The semi-elasticities and the first stage, as in Choné and Wilner's tables 17, 18 and 11."""
    import pandas as pd

    blocks: list[Any] = []
    for title, _, rows in _with_table(results, "semi_elasticities"):
        nests = zip(rows["kind"], rows["nest"], rows["rival_nest"], strict=True)
        names = [f"{own}, against {rival}" if own else kind.capitalize() for kind, own, rival in nests]
        table = pd.DataFrame({"Semi-elasticity": names, "Mean": _with_intervals(rows)})
        for column, heading in (("p10", "10th percentile"), ("median", "Median"), ("p90", "90th percentile")):
            table[heading] = rows[column].to_numpy()
        blocks.append((f"{title}: semi-elasticities, with 95% intervals for their means", table))
    for title, fit, rows in _with_table(results, "first_stage"):
        table = pd.DataFrame({"Instrument": rows["term"].to_numpy(), "Coefficient": _with_intervals(rows)})
        strength = fit.diagnostics["first_stage_f"]
        blocks.append((f"{title}: the first stage for the log share within the nest (F = {strength:,.1f})", table))
    text = (
        "A semi-elasticity is the proportional change in a facility's volume when its own utility, or a rival's, rises "
        "by one. Facilities are weighted by their volumes, and pairs of rivals by the patients that they draw from "
        "the same areas."
    )
    return cm.Section("Substitution in the nested logit", [text, *blocks], order=42) if blocks else None

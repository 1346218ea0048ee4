"""Plain sentences computed from the results: what the methods agree on, where they differ, and what is in doubt."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from caremarket.report.view import View, views
from caremarket.report.words import metric_label, number, percent, quoted, span

if TYPE_CHECKING:
    from caremarket.study.results import Results


def _apart(rows: pd.DataFrame) -> list[str]:
    """The two models whose intervals lie furthest apart, or none if all overlap."""
    point = rows["change" if "change" in rows else "estimate"]
    lower, upper = rows["lower"].fillna(point), rows["upper"].fillna(point)
    if lower.max() - upper.min() > 1e-6 * (1 + point.abs().max()):
        return list(rows.loc[[upper.idxmin(), lower.idxmax()], "model"])
    return []


def _across(rows: pd.DataFrame, values: pd.Series, sign: bool = False, share: bool = False, unit: str = "") -> str:
    """The range over models, and how it stands to sampling error."""
    text = span(values, sign, share) + unit
    doubt = ", which is within sampling error of zero" * bool(((rows["lower"] < 0) & (rows["upper"] > 0)).all())
    if len(rows) == 1 or " to " not in span(values, sign, share):
        return text + doubt
    if not (pair := _apart(rows)):
        return f"{text} across the models{doubt or ', whose intervals overlap'}"
    ends = rows.loc[[values.idxmin(), values.idxmax()]]
    low, high = ends["model"]
    who = "they" if _apart(ends) else quoted(*pair)
    return f"{text}, from {quoted(low)} to {quoted(high)}; {who} differ by more than sampling error"


def _scenario(view: View, name: str) -> Iterator[str]:
    table = view.table("scenarios", scenario=name).dropna(subset="change")
    totals = table[table["facility"] == ""]
    volumes = table[(table["metric"] == "volume") & (table["facility"] != "") & (table["change"].abs() > 1e-4)]
    if len(wtp := totals[(totals["metric"] == "wtp") & (totals["baseline"] > 0)]):
        rise = _across(wtp, wtp["change"] / wtp["baseline"], sign=True, share=True)
        yield f"Willingness to pay for the merging parties changes by {rise}."
    if len(gains := volumes[volumes["change"] > 0]):
        best = gains.loc[gains.groupby("model")["change"].idxmax()]
        leader = best["facility"].mode()[0]
        rows, votes = volumes[volumes["facility"] == leader], (best["facility"] == leader).sum()
        who = " under every model" if votes == len(best) else f" under {votes} of {len(best)} models"
        if len(best) == 1:
            who = f" under {quoted(*best['model'])}" if table["model"].nunique() > 1 else ""
        yield f"{view.name(leader)} gains the most{who}: {_across(rows, rows['change'], True, unit=' patients')}."
    for metric, rows in totals.groupby("metric", sort=False):
        moved = rows[rows["change"].abs() > 1e-6 * (1 + rows["baseline"].abs())]
        if len(moved) and metric.partition("(")[0] in ("outside", "stranded", "mean_distance", "adverse_outcomes"):
            rows = moved if metric == "stranded" else rows
            under = f" under {quoted(*rows['model'])}" if metric == "stranded" else ""
            yield f"{metric_label(metric)}: {_across(rows, rows['change'], True)}{under}."


def headline(results: Results, scenario: str) -> list[str]:
    """What a scenario does, in a few sentences."""
    return [
        f"{view.segment}: {text}" if view.segment else text
        for view in views(results)
        for text in _scenario(view, scenario)
    ]


def _health(results: Results) -> Iterator[str]:
    stuck = [name for name, fit in results.fits.items() if not fit.converged]
    doubtful = [name for name, fit in results.fits.items() if fit.converged and fit.messages()]
    if results.failures:
        yield f"No result from {quoted(*results.failures)}: see Models."
    if stuck:
        yield f"{quoted(*stuck)} did not converge, so do not rely on {'its' if len(stuck) == 1 else 'their'} numbers."
    if not stuck and not results.failures:
        yield "The model converged." if len(results.fits) == 1 else f"All {len(results.fits)} models converged."
    if doubtful:
        yield f"A diagnostic calls for care with {quoted(*doubtful)}: see Models."
    gone, kept = (
        results.market.left_out["patients"].sum(),
        sum(part.volumes.sum() for part in results.market.segments.values()),
    )
    if gone > 0.05 * (gone + kept) and not results.mask.is_small(gone):
        yield f"{percent(gone / (gone + kept))} of the admissions are not in the sample: see Sample."
    for name in results.effects:
        if failed := [message.model for message in results.scenario_messages(name) if message.kind == "failed"]:
            yield f"The scenario {name} failed under {quoted(*dict.fromkeys(failed))}."


def ranks(view: View) -> pd.DataFrame:
    """Facilities by Quality models, ranked among the facilities that every model has."""
    risk = view.table("risk")
    return (
        risk.pivot_table("estimate", "facility", "model", sort=False).dropna().round(10).rank(method="min")
        if len(risk)
        else pd.DataFrame()
    )


def _methods(view: View) -> Iterator[str]:
    if len(units := view.table("comparison", measure="willingness_to_travel")):
        for term, rows in list(units.groupby("term", sort=False))[:3]:
            yield f"One more unit of {term} is worth {_across(rows, rows['estimate'], True, unit=' km of travel')}."
    if (ranked := ranks(view)).shape[1] > 1 and len(ranked) > 2:
        agreement = ranked.corr().stack().dropna()
        mover = (ranked.max(axis=1) - ranked.min(axis=1)).idxmax()
        if len(agreement):
            a, b = agreement.idxmin()
            verdict = (
                "agree closely"
                if agreement.min() > 0.9
                else "agree only in part"
                if agreement.min() > 0.5
                else "disagree"
            )
            yield (
                f"The quality rankings {verdict}: the rank correlation is as low as "
                f"{number(agreement.min(), digits=2)}, between {quoted(a, b)}. "
                f"{view.name(mover)} moves most, from rank {ranked.loc[mover].min():.0f} to "
                f"{ranked.loc[mover].max():.0f} of {len(ranked)}."
            )
    if len(tests := view.table("validation")):
        for test, rows in tests.groupby("test", sort=False):
            best = rows.loc[rows["log_score"].idxmax()]
            task = "held-out patients" if test == "held_out" else "the later period"
            if len(rows) > 1:
                close = rows["model"][rows["log_score"] >= best["log_score"] - 2 * best["log_score_se"]]
                verdict = f"predicts {task} best" if len(close) == 1 else f"predict {task} about equally well"
                worse = f", and {quoted(*rows['model'].drop(close.index))} worse" if 1 < len(close) < len(rows) else ""
                yield f"{quoted(*close)} {verdict}{worse}."


def findings(results: Results) -> list[str]:
    found = [" ".join(_health(results))]
    for view in list(views(results))[:3]:
        found += [
            "\n".join([view.titled(f"Scenario {quoted(name)}"), *said[:4]])
            for name in results.effects
            if (said := list(_scenario(view, name)))
        ]
        found += [f"{view.segment}: {text}" if view.segment else text for text in _methods(view)]
    return found

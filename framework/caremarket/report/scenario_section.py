"""Each scenario under every model, with the spread across methods beside the sampling interval."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from caremarket.report.blocks import Caution, Heading, Note, by_model
from caremarket.report.figures import Figures, heat_map
from caremarket.report.maps import flow_map
from caremarket.report.section import Section
from caremarket.report.view import View, views
from caremarket.report.words import and_list, metric_label, number, quoted, span
from caremarket.study.results import Results

_MOST = 10
_MOST_COLUMNS = 6
_MOST_SOURCES = 4


def scenarios(results: Results) -> Section | None:
    figures, blocks = Figures(list(results.fits)), list[Any]()
    for name in results.effects:
        blocks.append(Heading(name))
        for k, view in enumerate(views(results)):
            table = view.table("scenarios", scenario=name)
            blocks += [_described(view, name, table)] * (k == 0)
            if len(table):
                blocks += (
                    _totals(view, table)
                    + _facilities(view, name, table, figures)
                    + _diversions(view, name)
                    + _paths(view, name, figures)
                )
        blocks += [
            (Caution if kind in ("failed", "warning") else Note)(f"{and_list(models)}: {text}")
            for (kind, text), models in results.grouped_messages(name).items()
        ]
    lead = "Each figure is a change from the model's own baseline, with its 95% sampling interval below it."
    lead += " Utility has another scale in each model, so compare surplus in km, and willingness to pay in per cent."
    return Section("Scenarios", [lead, *blocks], 20) if blocks else None


def _described(view: View, name: str, table: pd.DataFrame) -> str:
    changes = view.results.study.scenarios[name][1]
    named = [
        change.model_copy(
            update={
                field: tuple(map(view.name, getattr(change, field)))
                for field in ("facilities", "only")
                if isinstance(getattr(change, field, None), tuple)
            }
        )
        for change in changes
    ]
    text = "; then ".join(change.describe() for change in named) or "change nothing"
    period = table["period"].iloc[0] if len(table) else ""
    return f"In {period}: {text}." if period else f"{text[0].upper()}{text[1:]}."


def _moves(rows: pd.DataFrame) -> pd.Series:
    return (rows["change"].abs() > 1e-7 * (1 + rows["baseline"].abs())) | rows["change"].isna()


def _totals(view: View, table: pd.DataFrame) -> list[Any]:
    totals = table[table["facility"] == ""]
    asked = totals["metric"].str.match(r"elasticity|mean\(")
    totals = totals[(_moves(totals) | asked).groupby(totals["metric"]).transform("any").astype(bool)]
    if totals.empty:
        return [Note(view.titled("No measure of the whole market changes."))]
    blocks: list[Any] = []
    shared = totals.groupby("metric")["model"].transform("size") > 1
    metrics = list(dict.fromkeys(totals["metric"][shared]))
    for part in np.array_split(np.array(metrics, dtype=object), -(-len(metrics) // _MOST_COLUMNS)) if metrics else ():
        caption = "The whole market, continued" if blocks else "The whole market"
        blocks.append((view.titled(caption), _side_by_side(totals[totals["metric"].isin(part)])))
    for model, rows in totals[~shared].groupby("model", sort=False):
        shown = by_model(rows, "metric", "Measure", metric_label, sign=True).rename(columns={model: "Change"})
        shown.insert(1, "Baseline", [_baseline(rows["baseline"][[k]]) for k in rows.index])
        caption = f"Measured by {quoted(model)} alone" if metrics else f"The whole market under {quoted(model)}"
        blocks.append((view.titled(caption), shown))
    return blocks


def _baseline(values: pd.Series) -> str:
    return span(values.dropna()) if values.abs().max() > 1e-9 else ""


def _side_by_side(totals: pd.DataFrame) -> pd.DataFrame:
    """A row for each model and a column for each metric, and below them how far the models are apart."""
    shown = by_model(totals, "metric", "Model", metric_label, sign=True).set_index("Model").T
    groups = totals.assign(width=totals["upper"] - totals["lower"]).groupby("metric", sort=False)
    spread = groups["change"].max() - groups["change"].min()
    summary = {
        "Spread of methods\nhighest less lowest": spread.mask(spread.index.str.fullmatch(r"surplus|wtp.*")).map(number),
        "Sampling interval\nmedian width": groups["width"].median().map(number),
        "Baseline": groups["baseline"].agg(_baseline),
    }
    below = pd.DataFrame({label: values.to_numpy() for label, values in summary.items()}, index=shown.columns).T
    return pd.concat([shown, below]).rename_axis(index="Model", columns=None).reset_index()


def _facilities(view: View, name: str, table: pd.DataFrame, figures: Figures) -> list[Any]:
    blocks: list[Any] = []
    for metric, rows in table[table["facility"] != ""].groupby("metric", sort=False):
        size = (
            rows[_moves(rows)]
            .dropna(subset="change")
            .assign(size=lambda t: t["change"].abs())
            .groupby("facility")["size"]
            .mean()
        )
        merger = (table["metric"] == "wtp").any()
        if size.empty or metric == "share" or (metric in ("hhi", "loci") and not merger):
            continue
        if metric != "volume":
            if len(blocks) < 4 or metric in ("entry_probability", "quality"):
                label = {"hhi": "HHI of the facility's patients", "loci": "LOCI"}.get(metric, metric_label(metric))
                heading, label_of, order = "Facility", view.name, size.sort_values(ascending=False).index
                if metric == "loci":
                    systems = view.facilities["system"].reindex(order).dropna().drop_duplicates()
                    heading, label_of, order = "System before", systems.map(view.name).get, systems.index
                shown = by_model(rows, "facility", heading, label_of, list(order[:6]), sign=True)
                blocks.append((view.titled(f"{label}: the largest changes"), shown))
            continue
        closed = set(rows["facility"][(rows["value"] == 0) & (rows["baseline"] > 0)])
        means = (
            rows[rows["facility"].isin(size.drop(list(closed), errors="ignore").nlargest(_MOST).index)]
            .groupby("facility")["change"]
            .mean()
        )
        if len(means):
            points = rows.assign(estimate=rows["change"])
            figure = figures.intervals(
                points, list(means.sort_values(ascending=False).index), view.name, "Change in patients"
            )
            blocks.append(
                (
                    view.titled(
                        "The facilities whose volume changes most" + (", of those that stay open." if closed else ".")
                    ),
                    figure,
                )
            )
        if "lat" in view.facilities:
            first = rows[rows["model"] == rows["model"][_moves(rows)].iloc[0]].set_index("facility")
            sites = _sites(view, name).join(first["change"], how="inner").dropna(subset="lat")
            sites["closed"] = sites.index.isin(closed)
            if sites["change"].abs().max() > 0:
                areas = view.results.market.segments[view.segment].areas.drop_duplicates("area")
                blocks.append(
                    (
                        view.titled(
                            f"Where patients go under {quoted(first['model'].iloc[0])}. A marker's area is the "
                            "change in patients."
                        ),
                        flow_map(sites, areas),
                    )
                )
    return blocks


def _sites(view: View, name: str) -> pd.DataFrame:
    sites = view.facilities[["lat", "lon"]].copy()
    for change in view.results.study.scenarios[name][1]:
        if getattr(new := getattr(change, "facility", None), "lat", None) is not None:
            sites.loc[new.facility] = new.lat, new.lon  # type: ignore[union-attr]
    for facility in set(view.table("scenarios", scenario=name)["facility"]) - set(sites.index):
        if (original := facility.partition(" (copy")[0]) in sites.index:
            sites.loc[facility] = sites.loc[original]
    return sites.assign(name=sites.index.map(view.name))


def _diversions(view: View, name: str) -> list[Any]:
    table, blocks = view.table("diversions", scenario=name).dropna(subset="estimate"), list[Any]()
    facilities, systems = table[table["level"] == "facility"], table[table["level"] == "system"]
    several = facilities["source"].nunique() > 1
    level = systems if several else facilities
    volume = view.table("scenarios", scenario=name, metric="volume").groupby("facility")["baseline"].mean()
    sources = list(dict.fromkeys(level["source"]))
    if len(sources) > _MOST_SOURCES:
        said = f"The tables below show the {_MOST_SOURCES} largest of {len(sources)} systems that patients leave."
        blocks.append(Note(view.titled(f"{said} diversions.csv has them all.")))
        sizes = volume.reindex(facilities["source"].unique()).groupby(view.facilities["system"]).sum()
        sources = list(sizes.reindex(sources).fillna(0).nlargest(_MOST_SOURCES).index)
    for source in sources:
        rows = level[level["source"] == source]
        mean = rows.groupby("target")["estimate"].mean()
        order = dict.fromkeys([*mean[mean > 0].nlargest(5).index, *mean.index[mean.index.isin(level["source"])][:3]])
        shown = by_model(rows, "target", "Goes to", view.name, list(order), share=True)
        blocks.append((view.titled(f"Diversion from {view.name(source)}"), shown))
    if several:
        rows = facilities[facilities["model"] == facilities["model"].iloc[0]]
        shares = rows.pivot_table("estimate", "target", "source")
        shares = shares[volume.reindex(shares.columns).fillna(0).nlargest(12).index]
        shares = shares.loc[shares.max(axis=1).nlargest(16).index].rename(index=view.name, columns=view.name)
        caption = f"Diversion between facilities under {quoted(rows['model'].iloc[0])}, in % of each source's patients."
        caption += " A dot marks a facility that is taken away with the source."
        blocks.append((view.titled(caption), heat_map(shares)))
    return blocks


def _paths(view: View, name: str, figures: Figures) -> list[Any]:
    if (table := view.table("paths", scenario=name)).empty:
        return []
    metrics = [metric for metric in dict.fromkeys(table["metric"]) if metric.startswith(("mean(", "adverse"))] or [
        "surplus"
    ]
    return [
        (
            view.titled(f"{metric_label(metric)}, as one facility after another is changed."),
            figures.path(table[table["metric"] == metric], "Change from the baseline"),
        )
        for metric in metrics[:3]
    ]

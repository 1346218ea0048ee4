"""Each scenario in full, under every model, with the spread across methods beside the sampling interval."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from caremarket.counterfactual.effect import COLUMNS
from caremarket.report.answers import Answers, has_moved
from caremarket.report.blocks import Caution, Fold, Note, OfScenario, by_model, plain
from caremarket.report.brief import question
from caremarket.report.figures import Figures, heat_map
from caremarket.report.section import Section
from caremarket.report.view import total_view, views
from caremarket.report.words import and_list, number, quoted, span
from caremarket.study.results import Results

_MOST_FACILITIES = 10
_MOST_COLUMNS = 6
_MOST_SOURCES = 4
_MOST_PATHS = 3
_MOST_OWN_ROWS = 40
_LEAD = (
    "Each figure is a change from the model's own baseline, with its 95% sampling interval below it. What does not "
    "change is left out. Utility has another scale in each model, so compare consumer surplus in km, and willingness "
    "to pay in per cent. A number marked † has a caveat, which is among its scenario's warnings or notes."
)


def scenarios(results: Results) -> Section | None:
    figures = Figures(list(results.fits))
    folds = [
        Fold(name, [OfScenario("scenario", name, partial(_scenario, results, name, figures))])
        for name in results.effects
    ]
    return Section("Scenarios in full", [Note(_LEAD), *folds], 20) if folds else None


def _scenario(results: Results, name: str, figures: Figures) -> list[Any]:
    first = total_view(results)
    messages = results.grouped_messages(name)

    def said(style: type[str], *kinds: str) -> list[str]:
        return [
            style(f"{and_list(models)}: {first.with_names(text)}")
            for (kind, text), models in messages.items()
            if kind in kinds
        ]

    blocks: list[Any] = [question(first, name), *said(Caution, "failed", "warning")]
    for view in (total_view(results), *views(results)):
        answers = Answers(view, name)
        if len(answers.rows):
            blocks += _sweep(answers) + _totals(answers) + _volumes(answers, figures) + _facilities(answers)
            blocks += _groups(answers) + _diversions(answers) + _paths(answers, figures) + _own_tables(answers)
    return blocks + said(Note, "note", "unanswered")


def _worth_showing(rows: pd.DataFrame) -> pd.Series:
    """A row that moves, is masked, or is of a metric whose level is the point, such as an elasticity."""
    return has_moved(rows) | rows["change"].isna() | rows["metric"].str.match(r"(semi_)?elasticity|marginal|mean\(")


def _totals(answers: Answers) -> list[Any]:
    view, totals = answers.view, answers.totals
    totals = totals[_worth_showing(totals).groupby(totals["label"]).transform("any").astype(bool)]
    if totals.empty:
        return [Note(view.titled("No measure of the whole market changes."))]
    blocks: list[Any] = []
    shared = totals.groupby("label")["model"].transform("size") > 1
    metrics = list(dict.fromkeys(totals["label"][shared]))
    for start in range(0, len(metrics), _MOST_COLUMNS):
        caption = "The whole market, continued" if blocks else "The whole market"
        part = totals[totals["label"].isin(metrics[start : start + _MOST_COLUMNS])]
        blocks.append((view.titled(caption), _side_by_side(part)))
    for model, rows in totals[~shared].groupby("model", sort=False):
        shown = by_model(rows, "label", "Measure", sign=True).rename(columns={model: "Change"})
        shown.insert(1, "Baseline", [_baseline(rows["baseline"][[k]]) for k in rows.index])
        caption = f"Measured by {quoted(model)} alone" if metrics else f"The whole market under {quoted(model)}"
        blocks.append((view.titled(caption), shown))
    return blocks


def _baseline(values: pd.Series) -> str:
    return span(values.dropna()) if values.abs().max() > 1e-9 else ""


def _side_by_side(totals: pd.DataFrame) -> pd.DataFrame:
    """A row for each model and a column for each metric, and below them how far the models are apart."""
    shown = by_model(totals, "label", "Model", sign=True).set_index("Model").T
    groups = totals.assign(width=totals["upper"] - totals["lower"]).groupby("label", sort=False)
    spread = groups["change"].max() - groups["change"].min()
    in_utility = groups["unit"].first() == "utility"
    summary = {
        "Range across models\nhighest less lowest": spread.mask(in_utility).map(number),
        "Sampling interval\nmedian width": groups["width"].median().map(number),
        "Baseline": groups["baseline"].agg(_baseline),
    }
    if "truth" in totals and totals["truth"].notna().any():
        summary["Truth"] = groups["truth"].first().map(lambda value: number(value, sign=True))
    below = pd.DataFrame({label: values.to_numpy() for label, values in summary.items()}, index=shown.columns).T
    return pd.concat([shown, below]).rename_axis(index="Model", columns=None).reset_index()


def _largest(rows: pd.DataFrame, key: str, most: int) -> list[str]:
    moving = rows[has_moved(rows)]
    return list(moving["change"].abs().groupby(moving[key]).mean().nlargest(most).index)


def _volumes(answers: Answers, figures: Figures) -> list[Any]:
    view = answers.view
    rows = answers.rows[(answers.rows["metric"] == "volume") & ~answers.rows["facility"].isin(["", *answers.closed])]
    if not (largest := _largest(rows, "facility", _MOST_FACILITIES)):
        return []
    order = list(rows.groupby("facility")["change"].mean()[largest].sort_values(ascending=False).index)
    figure = figures.intervals(rows.assign(estimate=rows["change"]), order, view.name, "Change in patients")
    own = answers.by_facility("volume").reindex(order)
    forecasts = pd.DataFrame(
        {
            "Facility": own.index.map(view.name),
            "Today": own["baseline"].round(),
            "Forecast": own["value"].round(),
            "Forecast range, from": own["forecast_lower"].round(),
            "To": own["forecast_upper"].round(),
        }
    ).reset_index(drop=True)
    caption = (
        f"Patients under {quoted(answers.lead.model)}. The range adds chance and, if the data have earlier periods, "
        "drift. It takes no account of capacity."
    )
    return [(view.titled("The facilities whose volume changes most."), figure), (view.titled(caption), forecasts)]


def _facilities(answers: Answers) -> list[Any]:
    view, blocks = answers.view, list[Any]()
    for (metric, label), rows in answers.rows[answers.rows["facility"] != ""].groupby(["metric", "label"], sort=False):
        if metric in ("volume", "share") or (metric in ("hhi", "loci") and not answers.is_merger):
            continue
        if order := _largest(rows, "facility", _MOST_FACILITIES):
            rows = rows[has_moved(rows).groupby(rows["model"]).transform("any").astype(bool)]
            shown = by_model(rows, "facility", "Facility", view.name, order, True, rows["unit"].iloc[0] == "share")
            title = "HHI of the facility's patients" if metric == "hhi" else label
            blocks.append((view.titled(f"{title}: the largest changes"), shown))
    return blocks


def _groups(answers: Answers) -> list[Any]:
    """For each grouping and each model that has it: a row for each group, and a column for each metric."""
    table, blocks = answers.table("groups"), list[Any]()
    if table.empty:
        return []
    table = answers.view.labelled(table[table["facility"] == ""])
    table = table[_worth_showing(table).groupby([table[key] for key in ("by", "model", "metric")]).transform("any")]
    for by, rows in table.groupby("by", sort=False):
        shown: set[str] = set()
        for model in dict.fromkeys([answers.lead.model, *rows["model"]]):
            own = rows[(rows["model"] == model) & ~rows["label"].isin(shown)]
            metrics = list(dict.fromkeys(own["label"]))
            shown.update(metrics)
            for start in range(0, len(metrics), _MOST_COLUMNS):
                part = own[own["label"].isin(metrics[start : start + _MOST_COLUMNS])]
                wide = by_model(part.assign(model=part["label"]), "group", by, sign=True)
                blocks.append((answers.view.titled(f"By {by}, under {quoted(model)}"), wide))
    return blocks


def _sweep(answers: Answers) -> list[Any]:
    table, blocks = answers.table("sweep"), list[Any]()
    for model, rows in table.groupby("model", sort=False) if len(table) else ():
        rows = rows.sort_values("rank")
        gaps = rows.assign(bound="", change=rows["gap_to_best"], lower=rows["gap_lower"], upper=rows["gap_upper"])
        both = pd.concat([rows.assign(model="Change"), gaps.assign(model="Gap to the first")])
        shown = by_model(both, "case", rows["over"].iloc[0].capitalize(), answers.view.name, sign=True)
        caption = f"{answers.view.label(str(model), rows['metric'].iloc[0])} under {quoted(model)}, best first"
        blocks.append((answers.view.titled(caption), shown))
    return blocks


def _diversions(answers: Answers) -> list[Any]:
    view, blocks = answers.view, list[Any]()
    table = answers.table("diversions").dropna(subset="estimate")
    facilities, systems = table[table["level"] == "facility"], table[table["level"] == "system"]
    several = facilities["source"].nunique() > 1
    level = systems if several else facilities
    volume = answers.by_facility("volume")["baseline"]
    sources = list(dict.fromkeys(level["source"]))
    if len(sources) > _MOST_SOURCES:
        said = f"The tables below show the {_MOST_SOURCES} largest of {len(sources)} systems that patients leave."
        blocks.append(Note(view.titled(f"{said} diversions.csv has them all.")))
        sizes = volume.reindex(facilities["source"].unique()).groupby(view.facilities["system"]).sum()
        sources = list(sizes.reindex(sources).fillna(0).nlargest(_MOST_SOURCES).index)
    for source in sources:
        rows = level[level["source"] == source]
        mean = rows.groupby("target")["estimate"].mean()
        other_sources = mean.index[mean.index.isin(level["source"])][:3]
        order = list(dict.fromkeys([*mean[mean > 0].nlargest(5).index, *other_sources]))
        shown = by_model(rows, "target", "Goes to", view.name, order, share=True)
        blocks.append((view.titled(f"Diversion from {view.name(source)}"), shown))
    if several and len(rows := answers.diversions("facility")):
        shares = rows.pivot_table("estimate", "target", "source")
        shares = shares[volume.reindex(shares.columns).fillna(0).nlargest(12).index]
        shares = shares.loc[shares.max(axis=1).nlargest(16).index].rename(index=view.name, columns=view.name)
        caption = (
            f"Diversion between facilities under {quoted(answers.lead.model)}, in % of each source's patients. A dot "
            "marks a facility that is taken away with the source."
        )
        blocks.append((view.titled(caption), heat_map(shares)))
    return blocks


def _paths(answers: Answers, figures: Figures) -> list[Any]:
    if answers.view.is_total or (table := answers.table("paths")).empty:
        return []
    table = answers.view.labelled(table)
    charted = table[table["metric"].str.startswith(("mean(", "adverse"))]
    if charted.empty:
        charted = table[table["metric"] == "surplus"]
    blocks = []
    for label, rows in list(charted.groupby("label", sort=False))[:_MOST_PATHS]:
        caption = answers.view.titled(f"{label}, as one facility after another is changed.")
        blocks.append((caption, figures.path(rows, "Change from the baseline")))
    return blocks


def _own_tables(answers: Answers) -> list[Any]:
    """The tables of plugins' metrics."""
    blocks: list[Any] = []
    for name in answers.view.results.effects[answers.scenario].tables:
        rows = answers.table(name) if name not in COLUMNS and not answers.view.is_total else pd.DataFrame()
        title = answers.view.titled(name.replace("_", " ").capitalize())
        if len(rows) > _MOST_OWN_ROWS:
            blocks.append(Note(f"{title}: {len(rows):,} rows, in tables/{name}.csv."))
        elif len(rows):
            labels = {"metric": answers.view.labelled(rows)["label"]} if "metric" in rows else {}
            blocks.append((title, plain(rows.drop(columns="scenario").assign(**labels), answers.view.name)))
    return blocks

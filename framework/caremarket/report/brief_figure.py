"""A brief's one figure: who is affected, on a map, beside the facilities or cases that matter most."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from caremarket.report.answers import Answers, has_moved
from caremarket.report.figures import TICKS, WIDTH
from caremarket.report.maps import AreaMap
from caremarket.report.words import CAVEAT_MARK, quoted, shorten

_MOST_BARS = 8
_MOST_CASES = 14
_BLUE, _GREY = "#5b9bc8", "#444444"


class _Bars(NamedTuple):
    """`rows` has `change`, `lower` and `upper`, and may have `truth`. `others` has a column for each other model."""

    title: str
    rows: pd.DataFrame
    others: pd.DataFrame
    numbered: bool = False
    """Whether the rows are facilities, whose numbers the map shows."""


def _of_sweep(answers: Answers) -> _Bars | None:
    table = answers.table("sweep")
    if not len(table) or table["change"].isna().all():
        return None
    lead = answers.lead
    model = lead.model if lead.model in set(table["model"]) else table["model"].iloc[0]
    rows = table[table["model"] == model].sort_values("rank").head(_MOST_CASES).set_index("case")
    others = table[table["model"].isin(set(lead.others) - {model})].pivot_table("change", "case", "model")
    return _Bars(f"{answers.view.label(model, rows['metric'].iloc[0])}: change, best first", rows, others)


def _of_volumes(answers: Answers) -> _Bars | None:
    rows = answers.by_facility("volume").drop(answers.closed)
    size = rows["change"].abs()
    rows = rows[size >= max(0.05, 0.02 * size.max())]
    if rows.empty:
        return None
    rows = rows.loc[rows["change"].abs().nlargest(_MOST_BARS).index].sort_values("change", ascending=False)
    others = {model: answers.by_facility("volume", model)["change"] for model in answers.lead.others}
    return _Bars("Change in patients", rows, pd.DataFrame(others), numbered=True)


def _of_diversions(answers: Answers) -> _Bars | None:
    def shares(model: str | None) -> pd.DataFrame:
        rows = answers.diversions("system", model)
        rows = rows[rows["source"].isin(set().union(*answers.effect._mergers))]
        names = [
            " → ".join(shorten(answers.view.name(system), 24) for system in pair)
            for pair in zip(rows["source"], rows["target"], strict=True)
        ]
        numbers = 100 * rows[["estimate", "lower", "upper"]].rename(columns={"estimate": "change"})
        return numbers.assign(is_party=answers.are_parties(rows)).set_axis(names)[~pd.Index(names).duplicated()]

    rows = shares(None)
    if rows.empty:
        return None
    rows = rows[rows["change"] > 0].sort_values(["is_party", "change"], ascending=False).head(_MOST_BARS)
    others = {model: shares(model)["change"] for model in answers.lead.others}
    return _Bars("Where each party's patients would go without it (%)", rows, pd.DataFrame(others))


def _draw(axes: Any, bars: _Bars, answers: Answers) -> None:
    rows, y = bars.rows, np.arange(len(bars.rows))
    colours = np.where(rows.get("is_party", pd.Series(True, rows.index)), _BLUE, "#c9d3dc")
    axes.barh(y, rows["change"], 0.62, color=colours)
    if (rows["upper"] > rows["lower"]).any():
        axes.hlines(y, rows["lower"], rows["upper"], color="black", linewidth=1.1, label="95% interval")
    others = bars.others.reindex(rows.index)
    if others.notna().any(axis=None):
        dots = others.to_numpy().ravel(), np.repeat(y, others.shape[1]) + 0.2
        axes.plot(*dots, "o", markersize=3, markerfacecolor="white", color=_GREY, label="other models")
    if "truth" in rows and rows["truth"].notna().any():
        axes.plot(rows["truth"], y - 0.18, "v", markersize=4.5, color="#c2410c", label="truth")
    names = [shorten(answers.view.name(name), 30 if bars.numbered else 52) for name in rows.index]
    if "caveat" in rows:
        names = [name + CAVEAT_MARK * bool(caveat) for name, caveat in zip(names, rows["caveat"], strict=True)]
    axes.set_yticks(y, [f"{name} ({k})" for k, name in enumerate(names, 1)] if bars.numbered else names, fontsize=8)
    axes.set(ylim=(max(len(rows), 4) - 0.5, -0.5))
    axes.set_title(bars.title, loc="right")
    axes.axvline(0, color="#777777", linewidth=0.7)
    axes.tick_params(axis="y", length=0)
    axes.xaxis.set_major_formatter(TICKS)
    axes.locator_params(axis="x", nbins=4)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper right", bbox_to_anchor=(1, -0.08), ncols=3, fontsize=7.5, handletextpad=0.3)


def _sites(answers: Answers, bars: _Bars | None) -> pd.DataFrame:
    """The facilities to mark, with `lat`, `lon`, `kind` and `label`."""
    view = answers.view
    sites = view.sites(answers.scenario).reindex(answers.by_facility("volume").index).dropna()
    sites = sites.assign(kind="other facilities", label="")
    if answers.is_merger:
        parties = answers.between_parties["source"].unique()
        owners = view.facilities["system"].reindex(sites.index)
        for party in parties[:3]:
            sites.loc[owners == party, "kind"] = shorten(view.name(party), 24)
    sites.loc[sites.index.isin(answers.closed), "kind"] = "closed"
    if bars is not None and bars.numbered:
        numbers = pd.Series(range(1, len(bars.rows) + 1), bars.rows.index).astype(str)
        sites["label"] = numbers.reindex(sites.index).fillna("")
    return sites


def _area_map(answers: Answers, bars: _Bars | None) -> AreaMap | None:
    view = answers.view
    if "lat" not in view.facilities or ("lat" not in view.areas and not view.results.boundaries):
        return None
    patients = answers.by_area("volume")
    for metric in ("hhi",) if answers.is_merger and not answers.closed.size else ("mean_distance", "surplus_km"):
        rows = answers.by_area(metric)
        if len(rows) and len(rows := rows[has_moved(rows)]):
            size = patients["baseline"] if len(patients) else view.admissions_by_area
            areas = view.areas.assign(change=rows["change"], size=size)
            label = f"{view.label(answers.lead.model, metric)}: change in each area"
            if metric == "hhi":
                label = "Change in each area's HHI"
            worse_is_higher = view.quantity(answers.lead.model, metric).better != "higher"
            return AreaMap(areas, _sites(answers, bars), view.results.boundaries, label, worse_is_higher)
    return None


def brief_figure(answers: Answers) -> tuple[str, Figure] | None:
    """The caption and the figure; None if nothing moves."""
    order = (_of_diversions, _of_volumes) if answers.is_merger else (_of_volumes,)
    bars = next((found for make in (_of_sweep, *order) if (found := make(answers)) is not None), None)
    area_map = _area_map(answers, bars)
    if bars is None and area_map is None:
        return None
    figure = Figure((WIDTH + 1.4, 3.3), layout="constrained")
    panels = list(figure.subfigures(1, (bars is not None) + (area_map is not None), squeeze=False).ravel())
    if area_map is not None:
        area_map.draw(panels.pop(0))
    if bars is not None:
        _draw(panels[0].subplots(), bars, answers)
    caption = f"Under {quoted(answers.lead.model)}."
    if area_map is not None and answers.by_area("stranded")["change"].gt(0).any():
        caption += " The map leaves out the patients who have no facility left."
    if bars is not None and "caveat" in bars.rows and bars.rows["caveat"].any():
        caption += f" {CAVEAT_MARK} marks a number with a caveat, which is under Scenarios in full."
    return caption, figure

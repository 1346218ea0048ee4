"""The report's exhibits on quality: those of Geweke, Gowrisankaran and Town (2000), and funnel plots."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket_plugins.quality.funnel import LEVELS, control_limits, events_of, funnel_table, why_no_funnel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PARTS = 12  # models × segments that get a figure
_MOST_LABELS = 15  # facilities named in one figure; more would overlap
_BLUE, _RED, _GREY = "#0072B2", "#D55E00", "#777777"


class _Part(NamedTuple):
    """One segment's fit of a model that offers a Quality."""

    results: cm.Results
    model: str
    fit: cm.Fit

    @property
    def title(self) -> str:
        return f"{self.model}, {self.fit.segment}" if self.fit.segment else self.model

    def rows(self, name: str) -> pd.DataFrame:
        """Its rows of a shared table, in which small counts are suppressed."""
        table = self.results.tables.get(name)
        if table is None:
            return pd.DataFrame()
        return table[(table["model"] == self.model) & (table["segment"] == self.fit.segment)]

    def quantity(self, name: str) -> pd.DataFrame:
        rows = self.rows("facilities")
        return rows[rows["quantity"] == name].dropna(subset="estimate").set_index(["facility", "period"])


def _parts(results: cm.Results) -> list[_Part]:
    """Each segment of each model that offers a Quality."""
    parts = []
    for name, fit in results.fits.items():
        for part in fit.segments.values() or [fit]:
            if part.quality:
                parts.append(_Part(results, name, part))
    return parts


def _limited(parts: list[_Part], blocks: list[Any]) -> Iterator[_Part]:
    """The first few parts. A sentence that names any others is added to `blocks`."""
    yield from parts[:_MOST_PARTS]
    if len(parts) > _MOST_PARTS:
        blocks.append(f"Not drawn: {cm.listing(part.title for part in parts[_MOST_PARTS:])}.")


def _new_figure(height: float) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(8.6, height), layout="constrained")


def _with_interval(row: Any) -> str:
    return f"{row.estimate:.3f} ({row.lower:.3f} to {row.upper:.3f})"


def _label(axes: Axes, names: Any, x: Any, y: Any) -> None:
    for name, *point in zip(names, x, y, strict=True):
        axes.annotate(name, tuple(point), xytext=(3, 3), textcoords="offset points", fontsize=7)


def _scatter(axes: Axes, x: pd.DataFrame, y: pd.DataFrame) -> None:
    """Plot two quantities of the same facilities against each other, with their intervals."""
    x, y = x.align(y, join="inner", axis=0)
    few = len(x) <= _MOST_LABELS
    faint: dict[str, Any] = {"color": _BLUE, "alpha": 0.3 if few else 0.1, "linewidth": 0.9}
    axes.hlines(y["estimate"], x["lower"], x["upper"], **faint)
    axes.vlines(x["estimate"], y["lower"], y["upper"], **faint)
    axes.plot(x["estimate"], y["estimate"], "o", color=_BLUE, markersize=4)
    if few:
        _label(axes, x.index.get_level_values("facility"), x["estimate"], y["estimate"])


def _matching_probit(part: _Part, parts: list[_Part]) -> _Part | None:
    """The study's plain probit of the same outcome and units, if it has one."""
    if part.fit.options.get("link") != "probit":
        return None
    for other in parts:
        alike = all(other.fit.options.get(key) == part.fit.options[key] for key in ("outcome", "pool", "by_period"))
        is_probit = other.fit.profile is not None and other.fit.profile.estimator == "probit"
        if alike and is_probit and other.fit.segment == part.fit.segment:
            return other
    return None


def _selection_blocks(part: _Part, naive: _Part | None) -> Iterator[Any]:
    summary = next(part.rows("quality_and_severity").query("statistic == 'correlation'").itertuples())
    yield (
        f"Under {part.title}, the correlation across facilities between quality and severity correlation is "
        f"{_with_interval(summary)}. The probability that the better facilities attract the sicker patients is "
        f"{summary.probability_positive:.0%}."
    )
    figure = _new_figure(3.9)
    panels = figure.subplots(1, 2 if naive else 1, squeeze=False, sharey=True)[0]
    _scatter(panels[0], part.quantity("severity_correlation"), part.quantity("quality"))
    panels[0].axvline(0, color=_GREY, linewidth=0.8)
    panels[0].set(xlabel="Severity correlation (right: attracts sicker patients)", ylabel="Selection-corrected quality")
    caption = f"{part.title}: quality against severity correlation, with 95% intervals."
    if naive:
        _scatter(panels[1], naive.quantity("quality"), part.quantity("quality"))
        panels[1].axline((0, 0), slope=1, color=_GREY, linewidth=0.8)
        panels[1].set(xlabel=f"Quality by risk adjustment alone ({naive.model})")
        caption += " On the right, a facility above the line is better than risk adjustment suggests."
    elif part.fit.options.get("link") == "probit":
        caption += " Add a probit model of the same outcome to compare risk-adjusted with corrected quality."
    yield caption, figure


def _range_table(parts: list[_Part]) -> pd.DataFrame:
    labels = {"quality": "Quality", "risk": "Risk under random assignment"}
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for part in parts:
        for row in part.rows("quality_range").itertuples():
            key = f"{part.title} {row.period}".strip(), labels[row.quantity]
            rows.setdefault(key, {})[row.statistic.capitalize()] = _with_interval(row).replace(" (", "\n(")
    return pd.DataFrame([{"Model": model, "Measure": measure, **cells} for (model, measure), cells in rows.items()])


def selection_section(results: cm.Results) -> cm.Section | None:
    """The range of quality and, under `selection`, its plots against severity and against risk-adjusted quality."""
    parts = [part for part in _parts(results) if "quality_range" in part.fit.tables]
    if not parts:
        return None
    blocks: list[Any] = []
    for part in _limited([part for part in parts if "quality_and_severity" in part.fit.tables], blocks):
        blocks += _selection_blocks(part, _matching_probit(part, parts))
    caption = "The best and the worst facility, whichever they are, and the gap between them, with 95% intervals"
    return cm.Section("The range of quality", [*blocks, (caption, _range_table(parts))], order=31)


def _funnel_rows(part: _Part) -> pd.DataFrame:
    """The fit's own table, or else one made here. The ratio of a facility with a suppressed count is blank."""
    if "funnel" in part.fit.tables and "overdispersion_sd" in part.fit.tables["funnel"]:
        return part.rows("funnel")
    market = part.results.market.segments[part.fit.segment]
    events = events_of(part.fit, market)
    if reason := why_no_funnel(events):
        raise cm.CannotAnswer(reason)
    table = funnel_table(events)
    threshold = part.results.suppress_below or 0
    small = table["observed"].between(0, threshold, inclusive="neither")
    return table.assign(estimate=table["estimate"].mask(small))


def _funnel_block(title: str, table: pd.DataFrame) -> tuple[str, Figure]:
    shown = table.dropna(subset=["estimate", "expected"])
    if shown.empty:
        raise cm.CannotAnswer("every facility's count is suppressed")
    figure = _new_figure(3.6)
    axes = figure.subplots()
    grid = np.geomspace(0.7 * shown["expected"].min(), 1.08 * shown["expected"].max(), 200)
    variance = shown["overdispersion_sd"].iloc[0] ** 2
    for level, style in zip(LEVELS.values(), ("--", "-"), strict=True):
        lower, upper = control_limits(grid, variance, level)
        axes.plot(grid, lower, style, color=_GREY, linewidth=0.9, label=f"{100 * level:g}% limits")
        axes.plot(grid, upper, style, color=_GREY, linewidth=0.9)
    axes.axhline(1, color=_GREY, linewidth=0.5)
    beyond = ~shown["estimate"].between(shown["lower_limit_998"], shown["upper_limit_998"])
    for rows, colour, marker in ((shown[~beyond], _BLUE, "o"), (shown[beyond], _RED, "D")):
        axes.plot(rows["expected"], rows["estimate"], marker, color=colour, markersize=4)
    names = (shown["facility"] + " " + shown["period"]).str.strip()
    named = shown if len(shown) <= _MOST_LABELS else shown[beyond].head(_MOST_LABELS)
    _label(axes, names[named.index], named["expected"], named["estimate"])
    axes.set(xlabel="Expected events", ylabel="Observed / expected")
    figure.legend(loc="outside upper right", ncols=2)
    caption = f"{title}. Outside the 99.8% limits: {cm.listing(names[beyond]) or 'none'}."
    if len(shown) < len(table):
        caption += " Facilities with suppressed counts are not drawn."
    return caption, figure


def funnel_section(results: cm.Results) -> cm.Section | None:
    """A funnel plot for each Quality, or the reason that it has none."""
    blocks: list[Any] = []
    drawn: dict[tuple[str, str], str] = {}
    for part in _limited(_parts(results), blocks):
        try:
            table = _funnel_rows(part)
            # Models of one outcome formula adjust for the same case mix, and their funnels are all but the same.
            key = part.fit.segment, str(part.fit.options.get("outcome", part.model))
            if "funnel" in part.fit.tables and drawn.setdefault(key, part.model) != part.model:
                blocks.append(f"{part.title} adjusts for the same covariates as {drawn[key]}; see funnel.csv.")
            else:
                blocks.append(_funnel_block(part.title, table))
        except (cm.CannotAnswer, cm.InputError) as reason:
            blocks.append(f"{part.title} has no funnel plot: {str(reason).rstrip('.')}.")
    lead = (
        "Each facility's observed events, divided by those that its patients' covariates predict. The control limits "
        "allow for sampling error and for overdispersion between facilities. A point outside them calls for a closer "
        "look, but is not proof of poor care, since the plot does not correct for unobserved severity."
    )
    return cm.Section("Observed against expected events", [lead, *blocks], order=32) if blocks else None

"""The figures and notebook displays of a Market, a Fit, an Effect and a Comparison."""

from __future__ import annotations

import html
import io
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from caremarket.compare.comparison import Comparison
from caremarket.errors import CannotAnswer
from caremarket.estimation.inference import labelled
from caremarket.quantity import fit_quantity
from caremarket.report.brief import Brief, briefs
from caremarket.report.brief_figure import brief_figure
from caremarket.report.figures import WIDTH, Figures
from caremarket.report.from_python import results_of
from caremarket.report.page import figure_style
from caremarket.report.words import label_of
from caremarket.study.results import sample_table

if TYPE_CHECKING:
    from caremarket.counterfactual.effect import Effect
    from caremarket.estimation.fit import Fit
    from caremarket.market.market import Market

_MOST_ROWS = 30


def _displayable(figure: Figure) -> Figure:
    """A notebook shows a figure that pyplot did not make only if the figure can draw itself."""

    def png() -> bytes:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=110)
        return image.getvalue()

    figure._repr_png_ = png  # type: ignore[attr-defined]
    return figure


def _table(frame: pd.DataFrame, index: bool = False) -> str:
    frame = frame.dropna(axis=1, how="all")
    shown = frame.loc[:, (frame != "").any()]
    return shown.to_html(index=index, float_format="{:,.4g}".format, na_rep="", border=0, max_rows=60)


def _paragraph(text: str, label: str = "") -> str:
    return f"<p><b>{html.escape(label)}</b> {html.escape(text)}</p>"


def market_html(market: Market) -> str:
    sample = sample_table(market).rename(columns={"observed_patients": "patients"})
    table = _table(sample.assign(patients=sample["patients"].map("{:,.0f}".format)))
    return _paragraph("", repr(market).strip("<>")) + table + "".join(map(_paragraph, market.notes))


def market_figure(market: Market) -> Figure:
    latest = [part.period() for part in market.segments.values()]
    sites = pd.concat([part.facilities.assign(admissions=part.volumes)[part.is_open] for part in latest])
    areas = pd.concat([part.areas for part in latest]).drop_duplicates("area")
    volumes = sites.groupby("facility")["admissions"].sum()
    sites = sites.drop_duplicates("facility").set_index("facility")
    with figure_style():
        figure = Figure((WIDTH, 5), layout="constrained")
        axes = figure.subplots()
        if "lat" in sites:
            if "lat" in areas:
                axes.plot(areas["lon"], areas["lat"], ".", color="#b8bec6", markersize=3, label="areas", zorder=0)
            size = 10 + 300 * volumes[sites.index] / volumes.max()
            axes.scatter(sites["lon"], sites["lat"], size, alpha=0.6, label="facilities, by admissions")
            axes.set(xlabel="Longitude", ylabel="Latitude", aspect=1 / np.cos(np.radians(sites["lat"].median())))
            figure.legend(loc="outside upper right", ncols=2)
        else:
            largest = volumes.nlargest(_MOST_ROWS)[::-1]
            axes.barh(range(len(largest)), largest, tick_label=sites["name"][largest.index])
            axes.set(xlabel="Admissions in the last period")
    return _displayable(figure)


def _main_quantity(fit: Fit, facilities: pd.DataFrame) -> str:
    """The first of the facilities' quantities that is "quality" or a declared headline, or else the first of all."""
    names = list(dict.fromkeys(facilities["quantity"]))
    headlines = [name for name in names if name == "quality" or fit_quantity(name, fit.profile).headline]
    return (headlines or names)[0]


def fit_figure(fit: Fit) -> Figure:
    """A Quality's facilities; otherwise the estimates, or else the first quantity that it gives for each facility."""
    facilities, name = fit.tidy("facilities"), fit.name or "model"
    rows, label = labelled(fit.tidy()).rename_axis("facility").reset_index(), "Estimate"
    if len(facilities) and ("Quality" in fit.offers or rows.empty):
        quantity = _main_quantity(fit, facilities)
        rows = facilities[facilities["quantity"] == quantity].drop_duplicates("facility", keep="last")
        rows = rows.sort_values("estimate", ascending=False)
        label = label_of(quantity, fit_quantity(quantity, fit.profile))
    if rows.empty:
        raise CannotAnswer(f"'{name}' has no estimates to plot. Plot a scenario under it.")
    rows, figures = rows.assign(model=name), Figures([name])
    with figure_style():
        if len(rows) > 2 * _MOST_ROWS and label != "Estimate":
            return _displayable(figures.caterpillar(rows, label, "Facilities, from lowest to highest"))
        return _displayable(figures.intervals(rows, list(rows["facility"]), str, f"{label}, with 95% intervals"))


def _briefs(effect: Effect) -> list[Brief]:
    if effect._market is None:
        return []
    return briefs(results_of(effect._market, dict(effect._fits), {"scenario": effect}, Comparison()))


def effect_figure(effect: Effect) -> Figure:
    with figure_style():
        for brief in _briefs(effect):
            if brief.answers is not None and (drawn := brief_figure(brief.answers)):
                caption, figure = drawn
                figure.suptitle(f"{brief.question} {caption}", x=0.01, ha="left", fontsize=10)
                return _displayable(figure)
    raise CannotAnswer("The scenario moves no patients and joins no owners, so there is nothing to plot.")


def effect_html(effect: Effect) -> str:
    said = [_paragraph(" ".join(brief.answer), brief.question) for brief in _briefs(effect)]
    messages = [_paragraph(message.text, f"{message.model}, {message.kind}:") for message in effect.messages]
    return "".join([*said, _table(effect._totals()), *messages])


def comparison_figure(comparison: Comparison) -> Figure:
    """The measures in common units, or else each Quality's excess risk, or else the decay with distance."""
    units, risk, decay = (
        comparison.tables.get(name, pd.DataFrame()) for name in ("comparison", "risk", "distance_decay")
    )
    figures = Figures(comparison._models)
    with figure_style():
        if len(units) and len(units := units[units["measure"] != "diversion"]):
            titles = units["measure"].str.replace("_", " ").str.capitalize() + ": " + units["term"]
            titles = titles.mask(units["segment"] != "", titles + ", " + units["segment"])
            return _displayable(figures.panels(dict(list(units.groupby(titles))[:12])))
        if len(risk):
            return _displayable(figures.caterpillar(risk, "Adverse outcomes per 100 patients, above the mean"))
        if len(decay):
            return _displayable(figures.decay(decay[decay["segment"] == decay["segment"].iloc[0]]))
    raise CannotAnswer("These models have no measure in common units, so there is nothing to plot.")


def comparison_html(comparison: Comparison) -> str:
    units = comparison.tables.get("comparison", pd.DataFrame(columns=["measure"])).query("measure != 'diversion'")
    tables = {"In common units": units, "On unseen patients": comparison.tables.get("validation", pd.DataFrame())}
    parts = [_paragraph("", "Estimates"), _table(comparison.coefficients, index=True)]
    parts += [_paragraph("", title) + _table(table) for title, table in tables.items() if len(table)]
    return "".join([*parts, *(_paragraph(message.text, f"{message.model}:") for message in comparison.messages)])

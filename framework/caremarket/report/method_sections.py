"""Sections that set the methods side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from caremarket.quantity import fit_quantity
from caremarket.report.blocks import Bullets, Caution, Heading, Note, by_model
from caremarket.report.figures import Figures
from caremarket.report.findings import demand_findings, prediction_findings, quality_findings, ranks
from caremarket.report.section import Section
from caremarket.report.view import View, views
from caremarket.report.words import and_list, number, percent, quoted
from caremarket.study.results import Results

_MOST_NAMED = 40
_RISK = "Adverse outcomes per 100 patients, above the mean"


def _section(title: str, lead: str, blocks: list[Any], order: float) -> Section | None:
    return Section(title, [lead, *blocks], order) if blocks else None


def quality(results: Results) -> Section | None:
    figures, blocks = Figures(list(results.fits)), list[Any]()
    for view in views(results):
        if (risk := view.table("risk")).empty:
            continue
        if results.effects:  # without scenarios, these sentences open the report
            blocks.append(Bullets(map(view.titled, quality_findings(view))))
        ranked = ranks(view)
        precise = (risk["upper"] - risk["lower"]).groupby(risk["model"], sort=False).median().fillna(0)
        order = list(risk[risk["model"] == precise.index[-1]].sort_values("estimate")["facility"])
        if len(order) > _MOST_NAMED:
            blocks.append(
                (
                    view.titled(f"All {len(order)} facilities, with 95% intervals. Each panel has its own scale."),
                    figures.caterpillar(risk, _RISK),
                )
            )
            order = order[:10] + order[-10:]
            caption = f"The ten best and the ten worst under {quoted(precise.index[-1])}, with 95% intervals."
        else:
            caption = f"Each facility, from best to worst under {quoted(precise.index[-1])}, with 95% intervals."
        if vague := list(precise.index[precise > 6 * max(precise.min(), 1e-9)]):
            caption += f" The intervals of {quoted(*vague)} are too wide to draw here."
        blocks.append(
            (view.titled(caption), figures.intervals(risk[~risk["model"].isin(vague)], order, view.name, _RISK))
        )
        if ranked.shape[1] > 1 and len(ranked) > 1:
            blocks.append(
                (
                    view.titled("Ranks across methods. A facility on the line keeps its rank."),
                    figures.ranks(ranked, view.name),
                )
            )
            movers = ranked.loc[(ranked.max(axis=1) - ranked.min(axis=1)).nlargest(8).index]
            table = (
                movers.add_prefix("Rank under ")
                .rename(index=view.name)
                .rename_axis(index="Facility", columns=None)
                .reset_index()
            )
            blocks.append((view.titled(f"The facilities that move most, among {len(ranked)}"), table))
        blocks += _against_truth(view)
    lead = (
        "Each model's quality is put as excess risk: the adverse outcomes in 100 patients if the same mix of "
        "patients were sent to each facility, less the mean. Lower is better."
    )
    return _section("Quality", lead, blocks, 30)


def _against_truth(view: View) -> list[Any]:
    """Each Quality model's headline estimate for each facility, where a simulation gives its truth."""
    table = view.table("facilities")
    if "truth" not in table:
        return []
    fits = view.results.fits
    table = table.dropna(subset="truth")
    is_quality = [
        "Quality" in fits[model].offers and fit_quantity(name, fits[model].profile).headline
        for model, name in zip(table["model"], table["quantity"], strict=True)
    ]
    table = table[np.array(is_quality, dtype=bool)]
    if table.empty:
        return []
    truth = table.groupby("facility")["truth"].first().sort_values(ascending=False)
    shown = by_model(table, "facility", "Facility", view.name, list(truth.index))
    shown.insert(1, "Truth", truth.to_numpy(), allow_duplicates=True)
    return [(view.titled("Quality on the models' own scale, where higher is better, beside the truth"), shown)]


def common_units(results: Results) -> Section | None:
    figures, blocks = Figures(list(results.fits)), list[Any]()
    for view in views(results):
        if (table := view.table("comparison")).empty:
            continue
        blocks += map(view.titled, demand_findings(view))
        plain = table[table["measure"] != "diversion"]
        if len(plain):
            words = {
                "willingness_to_travel": "Willingness to travel for {} (km a unit)",
                "elasticity": "Own elasticity to {}",
            }
            plain = plain.assign(
                what=[words[m].format(t) for m, t in zip(plain["measure"], plain["term"], strict=True)]
            ).sort_values("what", kind="stable")
            if plain["model"].nunique() > 1:
                blocks.append(
                    (
                        view.titled("Estimates and 95% intervals."),
                        figures.panels(dict(list(plain.groupby("what"))[:12])),
                    )
                )
            ordered = plain.sort_index()
            blocks.append(
                (
                    view.titled("Willingness to travel and elasticities"),
                    by_model(ordered, "what", "Measure", order=sorted(set(plain["what"]))),
                )
            )
        diverted = table[table["measure"] == "diversion"]
        if len(diverted):
            mean = diverted.groupby("target")["estimate"].mean()
            shown = by_model(
                diverted, "target", "Goes to", view.name, list(mean[mean > 0].nlargest(6).index), share=True
            )
            blocks.append(
                (view.titled(f"Diversion from the largest facility, {view.name(diverted['term'].iloc[0])}"), shown)
            )
    blocks += [Note(f"{m.model}: {m.text}") for m in results.comparison.messages if m.kind == "note"]
    lead = (
        "Coefficients of logit, probit and nested models are on different scales, and these measures are not. They are "
        "means over the last period's patients. A blank means that the model does not measure it."
    )
    return _section("Demand in common units", lead, blocks, 49)


def prediction(results: Results) -> Section | None:
    figures, blocks = Figures(list(results.fits)), list[Any]()
    for view in views(results):
        blocks += map(view.titled, prediction_findings(view))
        blocks += _scores(view) + _closures(view)
        if len(volumes := view.table("backtest")):
            blocks += _backtest(view, volumes)
        if len(decay := view.table("distance_decay")):
            caption = "Distance decay in the last period: observed admissions, and each model's fit."
            blocks.append((view.titled(caption), figures.decay(decay)))
    blocks += [Caution(f"{m.model}: {m.text}") for m in results.comparison.messages if m.kind == "warning"]
    if len(results.tables.get("validation", ())):
        lead = "How well each Demand predicts. All are scored on the same admissions, given that they were admitted."
    else:
        lead = "This is in-sample fit; folds and backtest under [compare] test each Demand on unseen patients."
    return _section("Fit and out-of-sample prediction", lead, blocks, 25 if results.effects else 45)


def _scores(view: View) -> list[Any]:
    tests, blocks = view.table("validation"), list[Any]()
    for test, rows in tests.groupby("test", sort=False) if len(tests) else ():
        rows = rows.sort_values("log_score", ascending=False)
        gaps = [
            f"{number(gap, digits=2)}\n± {number(error, digits=1)}" if gap > 0 else ""
            for gap, error in zip(rows["gap_to_best"], rows["gap_std_error"], strict=True)
        ]
        table = pd.DataFrame(
            {
                "Model": rows["model"],
                "Log score\nnearer 0 is better": rows["log_score"].map(lambda score: number(score, digits=4)),
                "Gap to the best\nand its standard error": gaps,
                "Share error\npatients misplaced within areas": rows["share_error"].map(percent),
                "Given zero probability": rows["unpredicted"].map(percent),
            }
        )
        caption = "Held-out patients" if test == "held_out" else "A later period, predicted from those before it"
        blocks.append((view.titled(caption), table))
    return blocks


def _closures(view: View) -> list[Any]:
    if not len(rows := view.table("closures")):
        return []
    table = pd.DataFrame(
        {
            "Closed": rows["facility"].map(view.name),
            "Model": rows["model"],
            "Displaced": rows["observed_displaced"].round(),
            "Sent to the wrong place": rows["misplaced"].map(percent),
            "The same, forecasting no change": rows["misplaced_no_change"].map(percent),
            "Admissions lost\nforecast": rows["estimate_lost"].round(),
            "Admissions lost\nobserved": rows["observed_lost"].round(),
        }
    )
    return [
        (view.titled("Real closures, forecast from the periods before"), table.sort_values("Closed", kind="stable"))
    ]


def _backtest(view: View, volumes: pd.DataFrame) -> list[Any]:
    seen = volumes.drop_duplicates("facility").set_index("facility")
    moved = (seen["observed_after"] - seen["observed_before"]).abs().nlargest(8).index
    table = pd.DataFrame(
        {
            "Facility": map(view.name, moved),
            "Before": seen["observed_before"][moved],
            "After": seen["observed_after"][moved],
        }
    )
    predicted = volumes.pivot_table("estimate", "facility", "model", sort=False).reindex(moved).round()
    events = [f"{event}: {and_list(map(view.name, rows.index[:5]))}" for event, rows in seen.groupby("event") if event]
    caption = "Observed and predicted admissions of the facilities that changed most" + (
        f" ({'; '.join(events)})" if events else ""
    )
    return [(view.titled(caption), pd.concat([table, predicted], axis=1).reset_index(drop=True))]


def estimates(results: Results) -> Section | None:
    blocks: list[Any] = []
    for view in views(results):
        table = view.table("estimates")
        if view.segment and len(table):
            blocks.append(Heading(view.segment))
        for block, rows in table.groupby("block", sort=False):
            pairs = zip(rows["estimate"], rows["std_error"], strict=True)
            cells = [
                number(value) + (f"\n({number(error, digits=2)})" if pd.notna(error) else "") for value, error in pairs
            ]
            if "truth" in rows:
                cells = [
                    cell if pd.isna(true) else f"{cell}\ntruth {number(true)}"
                    for cell, true in zip(cells, rows["truth"], strict=True)
                ]
            wide = rows.assign(cell=cells).pivot_table("cell", "term", "model", aggfunc="first", sort=False).fillna("")
            wide = wide[list(dict.fromkeys(rows["model"]))]
            blocks.append(
                (
                    block.replace("_", " ").capitalize(),
                    wide.rename_axis(index="Term", columns=None).reset_index(allow_duplicates=True),
                )
            )
    return _section(
        "Estimates",
        "The raw coefficients, with standard errors in brackets. Their scales differ between estimators.",
        blocks,
        50,
    )

"""Plain sentences about the models: their health, what they agree on, and where they differ."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from caremarket.market.accessors import data_warnings
from caremarket.report.view import View
from caremarket.report.words import number, percent, quoted, span

if TYPE_CHECKING:
    from caremarket.study.results import Results

_STANDARD_ERRORS_APART = 2


def models_apart(rows: pd.DataFrame) -> list[str]:
    """The two models whose 95% intervals lie furthest apart; none if all overlap, or if they have no intervals.

    The models share their data, so their errors are correlated in a way that is not known. The standard error of a
    difference is at most the sum of the two, which makes this test valid whatever that correlation is.
    """
    rows = rows[rows["upper"] > rows["lower"]]
    if len(rows) < 2 or rows["lower"].max() <= rows["upper"].min():
        return []
    return list(rows.loc[[rows["upper"].idxmin(), rows["lower"].idxmax()], "model"])


def _across(rows: pd.DataFrame, values: pd.Series, sign: bool = False, unit: str = "") -> str:
    """The range over models, and how it stands to sampling error."""
    text = span(values, sign) + unit
    if ((rows["lower"] < 0) & (rows["upper"] > 0)).all():
        return f"{text}, which is within sampling error of zero"
    if " to " not in span(values, sign):
        return text
    if not (pair := models_apart(rows)):
        overlap = ", whose intervals overlap" if (rows["upper"] > rows["lower"]).all() else ""
        return f"{text} across the models{overlap}"
    ends = rows.loc[[values.idxmin(), values.idxmax()]]
    low, high = ends["model"]
    who = "they" if models_apart(ends) else quoted(*pair)
    return f"{text}, from {quoted(low)} to {quoted(high)}; {who} differ by more than sampling error"


def health(results: Results) -> Iterator[str]:
    stuck = [name for name, fit in results.fits.items() if not fit.converged]
    unreliable = [name for name, fit in results.fits.items() if fit.converged and fit.messages()]
    if results.failures:
        yield f"No result from {quoted(*results.failures)}: see Models."
    if stuck:
        yield f"{quoted(*stuck)} did not converge, so do not rely on {'its' if len(stuck) == 1 else 'their'} numbers."
    if not stuck and not results.failures:
        yield "The model converged." if len(results.fits) == 1 else f"All {len(results.fits)} models converged."
    if unreliable:
        yield f"There are warnings on {quoted(*unreliable)}: see Models."
    gone = results.market.left_out["patients"].sum()
    kept = sum(part.volumes.sum() for part in results.market.segments.values())
    if gone > 0.05 * (gone + kept) and not results.mask.is_small(gone):
        yield f"{percent(gone / (gone + kept))} of the admissions are not in the sample: see Sample."
    if warnings := data_warnings(results.market):
        count = "a warning" if len(warnings) == 1 else f"{len(warnings)} warnings"
        yield f"Reading the data raised {count}: see Sample."


def ranks(view: View) -> pd.DataFrame:
    """Facilities by Quality models, ranked among the facilities that every model has."""
    if not len(risk := view.table("risk")):
        return pd.DataFrame()
    return risk.pivot_table("estimate", "facility", "model", sort=False).dropna().round(10).rank(method="min")


def methods(view: View) -> Iterator[str]:
    """What a study without scenarios has found."""
    yield from quality_findings(view)
    yield from demand_findings(view)
    yield from prediction_findings(view)


def demand_findings(view: View) -> Iterator[str]:
    if len(units := view.table("comparison", measure="willingness_to_travel")):
        for term, rows in list(units.dropna(subset="estimate").groupby("term", sort=False))[:3]:
            yield f"One more unit of {term} is worth {_across(rows, rows['estimate'], True, ' km of travel')}."


def quality_findings(view: View) -> Iterator[str]:
    risk = view.table("risk")
    for model, rows in risk.dropna(subset="estimate").groupby("model", sort=False) if len(risk) else ():
        best, worst = rows.loc[rows["estimate"].idxmin()], rows.loc[rows["estimate"].idxmax()]
        text = (
            f"Under {quoted(model)}, adverse outcomes per 100 patients run from {number(best['estimate'], True, 2)} at "
            f"{view.name(best['facility'])} to {number(worst['estimate'], True, 2)} at {view.name(worst['facility'])}, "
            "against the mean."
        )
        if rows["lower"].notna().all():
            better, worse = (rows["upper"] < 0).sum(), (rows["lower"] > 0).sum()
            text += f" Of {len(rows)} facilities, {better} are clearly better than the mean and {worse} clearly worse."
        yield text

    ranked = ranks(view)
    if ranked.shape[1] < 2 or len(ranked) < 3 or (agreement := ranked.corr().stack().dropna()).empty:
        return
    lowest = agreement.min()
    verdict = "agree closely" if lowest > 0.9 else "agree only in part" if lowest > 0.5 else "disagree"
    mover = (ranked.max(axis=1) - ranked.min(axis=1)).idxmax()
    yield (
        f"The quality rankings {verdict}: the rank correlation is as low as {number(lowest, digits=2)}, between "
        f"{quoted(*agreement.idxmin())}. {view.name(mover)} moves most, from rank {ranked.loc[mover].min():.0f} to "
        f"{ranked.loc[mover].max():.0f} of {len(ranked)}."
    )


def prediction_findings(view: View) -> Iterator[str]:
    """Scores are compared patient by patient, so that what makes a patient hard to predict drops out."""
    tests = view.table("validation")
    for test, rows in tests.groupby("test", sort=False) if len(tests) else ():
        rows = rows.dropna(subset="gap_to_best").sort_values("gap_to_best")
        if len(rows) < 2:
            continue
        rest = rows.iloc[1:]
        is_worse = rest["gap_to_best"] > _STANDARD_ERRORS_APART * rest["gap_std_error"]
        task = "held-out patients" if test == "held_out" else "the later period"
        text = f"{quoted(rows['model'].iloc[0])} predicts {task} best."
        if is_worse.any():
            text += f" It beats {quoted(*rest['model'][is_worse])} by more than sampling error."
        if not is_worse.all():
            text += f" Its lead over {quoted(*rest['model'][~is_worse])} is within sampling error."
        yield text

"""Metrics, and the rows that they yield."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from caremarket.quantity import Quantity

if TYPE_CHECKING:
    from caremarket.counterfactual.states.contrast import Contrast


@dataclass(frozen=True)
class Measure:
    """Rows of a result table.

    A metric must yield the same rows at every draw of the parameters, since intervals are taken row by row.

    Attributes
    ----------
    table
        Such as "scenarios", "areas" or "diversions", or a table of the metric's own.
    keys
        The columns that label the rows, each with one value for all rows or one for each.
    value
        After the scenario. Without a `baseline`, it is written as `estimate`.
    baseline
        Before the scenario.
    """

    table: str
    keys: Mapping[str, Any]
    value: np.ndarray
    baseline: np.ndarray | None = None
    _bases: tuple[np.ndarray, np.ndarray] | None = None
    """If the numbers are means, what they are means over, before and after."""

    @staticmethod
    def total(metric: str, baseline: float, value: float) -> Measure:
        """One row about the whole market."""
        return Measure(
            "scenarios", {"metric": metric, "facility": ""}, np.array([value], float), np.array([baseline], float)
        )

    @staticmethod
    def by_facility(
        metric: str, contrast: Contrast, baseline: np.ndarray, value: np.ndarray, fill: float = np.nan
    ) -> Measure:
        """A row for each facility. `fill` is the baseline of new ones; a row that is NaN on both sides is left out."""
        rows = contrast.listed
        keys = {"metric": metric, "facility": contrast.after.market.facility_ids[rows]}
        return Measure(
            "scenarios", keys, np.asarray(value, float)[rows], contrast.pad(np.asarray(baseline, float), fill)[rows]
        )

    @staticmethod
    def over_patients(
        metric: str, contrast: Contrast, baseline: np.ndarray, value: np.ndarray, mean: bool = False
    ) -> list[Measure]:
        """A sum or a mean over the treated patients: for the whole market, and for each group of the scenario's `by`.

        `baseline` and `value` hold what one patient counts for at each pair, of `contrast.before` and `contrast.after`.
        """
        from caremarket.counterfactual.metrics.tally import over_treated, tallied

        tallies = over_treated(contrast.before, baseline, mean), over_treated(contrast.after, value, mean)
        return list(tallied(metric, contrast, *tallies))


@dataclass(frozen=True)
class Metric:
    """Something that the engine measures on a scenario.

    Attributes
    ----------
    name
        How a scenario's `metrics` asks for it.
    measure
        `measure(contrast, *arguments)` yields Measures, or raises CannotAnswer with the reason.
    argument
        Whether it is asked for as "name(argument)". The others are measured on every scenario.
    quantities
        How to present the numbers that it yields.
    takes
        What the argument is: a "variable", a "number", or "expressions" between commas. It arrives as text.
    sampled
        Whether it is measured at each draw of the parameters too, which gives it intervals.

    Examples
    --------
    >>> def largest(contrast):
    ...     yield Measure.total("largest", contrast.before.volumes.max(), contrast.after.volumes.max())
    >>> Metric("largest", largest).name
    'largest'
    """

    name: str
    measure: Callable[..., Iterable[Measure]]
    argument: bool = False
    quantities: tuple[Quantity, ...] = ()
    takes: Literal["variable", "number", "expressions"] = "variable"
    sampled: bool = True
    _adds_over_rows: bool = False
    """Whether it is made of tallies, so that it can be measured on some rows and added to the rest."""

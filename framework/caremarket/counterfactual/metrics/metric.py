"""Metrics, and the rows that they yield."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from caremarket.counterfactual.caveat import Caveat
from caremarket.errors import EstimationError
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
    """If the numbers are ratios, their denominators before and after."""
    _adds: bool = False
    """Whether the numbers, or their numerators, are known to be sums over patients."""
    _level: Measure | None = None
    """If the numbers are rises in per cent, what they are rises of."""
    _caveats: tuple[Caveat, ...] = ()

    def with_caveat(self, caveat: Caveat) -> Measure:
        """The same rows, each with a caveat. Their groups and their total over segments carry it too."""
        return replace(self, _caveats=(*self._caveats, caveat))

    def per(self, base: Measure) -> Measure:
        """These sums divided by another Measure's, which has the same rows: such as patients per unit of capacity.

        The ratio of a group of facilities, or of all the segments, is then the ratio of their sums.
        """
        if self.baseline is None or base.baseline is None or np.shape(base.value) != np.shape(self.value):
            raise EstimationError("a ratio needs two Measures with the same rows, each with a baseline")
        bases = np.asarray(base.baseline, dtype=float), np.asarray(base.value, dtype=float)
        baseline = np.divide(self.baseline, bases[0], out=np.full(bases[0].shape, np.nan), where=bases[0] != 0)
        value = np.divide(self.value, bases[1], out=np.full(bases[1].shape, np.nan), where=bases[1] != 0)
        return Measure(self.table, self.keys, value, baseline, bases, True, None, self._caveats + base._caveats)

    def in_percent(self, metric: str) -> Measure:
        """The rise from the baseline in per cent, as a metric of this name, whose own baseline is 0.

        The rise of a group, or of all the segments, is then that of their sum or ratio.
        """
        if self.baseline is None:
            raise EstimationError("a rise in per cent needs a Measure with a baseline")
        baseline = np.asarray(self.baseline, dtype=float)
        rise = 100 * (np.divide(self.value, baseline, out=np.full(baseline.shape, np.nan), where=baseline > 0) - 1)
        no_rise = np.where(np.isnan(rise), np.nan, 0.0)
        return Measure(self.table, {**self.keys, "metric": metric}, rise, no_rise, _level=self, _caveats=self._caveats)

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
        from caremarket.counterfactual.metrics.conversion import over_patients

        return over_patients(metric, contrast, baseline, value, mean)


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
    _takes_all_draws: bool = False
    """Whether `measure` takes the Contrasts of a block of draws, and yields Sums."""
    _follows_the_displaced: bool = False
    """Whether its draws take a shortcut where the Demand is no logit, and so must be centred on the estimates."""
    _averages_argument: bool = False
    """Whether it only takes each row's mean of its argument, so that the rows need not be split by that."""

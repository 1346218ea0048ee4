"""An estimator under test, with the data and the fit that its checks share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.changes.facilities import Close
from caremarket.counterfactual.solver import Solver, contrasts
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.estimation.estimator import Estimator
from caremarket.estimation.fit import Fit
from caremarket.estimation.fitting import fit
from caremarket.market.market import Market


def require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def shuffled(tables: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: table.sample(frac=1, random_state=0).reset_index(drop=True) if isinstance(table, pd.DataFrame) else table
        for name, table in tables.items()
    }


def fit_with_upstream(estimator: Estimator, market: Market) -> Fit:
    upstream = {
        key: fit_with_upstream(model, market)
        for key, model in estimator.upstream().items()
        if isinstance(model, Estimator)
    }
    return fit(estimator.with_upstream(upstream), market)


@dataclass
class Subject:
    estimator: Estimator
    data: Callable[[], Mapping[str, Any]]
    tolerance: float | None

    @property
    def name(self) -> str:
        return self.estimator.name

    def tables(self) -> dict[str, Any]:
        return {name: value.copy() if isinstance(value, pd.DataFrame) else value for name, value in self.data().items()}

    def fit_on(self, tables: Mapping[str, Any]) -> Fit:
        return fit_with_upstream(self.estimator, Market(**tables))

    @cached_property
    def fit(self) -> Fit:
        return self.fit_on(self.tables())

    @property
    def market(self) -> Market:
        """The last period."""
        assert self.fit._market is not None
        return self.fit.prepare(self.fit._market.period())

    def closure(self) -> Close:
        return Close(only=self.market.facility_ids[np.argmax(self.market.volumes)])

    def contrast(self, fit: Fit, changes: list[Change]) -> Contrast:
        assert fit._market is not None
        return contrasts([Solver(fit._market.period(), changes, fit).model()])[0]

    def answers(self, fit: Fit) -> pd.Series:
        """What the components say of each facility in the last period."""
        assert fit._market is not None
        market, found = fit.prepare(fit._market.period()), {}
        if fit.demand or fit.response:
            volumes = self.contrast(fit, []).before.volumes
            found["volume"] = volumes / volumes.sum()
        if fit.quality:
            choices = market.choices(fit.quality.variables())
            with np.errstate(invalid="ignore"):
                found["risk"] = choices.volumes(fit.quality.risk(choices)) / choices.volumes(np.ones(choices.size))
        return pd.DataFrame(found, index=market.facility_ids).unstack().dropna()

    def require_same(
        self, other: Fit, after: str, original: Mapping[str, str] | None = None, exactly: bool = False
    ) -> None:
        """`original` maps the other fit's facility ids back to this one's."""
        sampled = bool(self.fit.posterior)
        tolerance = 0.0 if exactly else (0.5 if sampled else 0.01) if self.tolerance is None else self.tolerance
        ours, theirs = (f.estimates.set_index(["block", "term"]).sort_index() for f in (self.fit, other))
        require(ours.index.equals(theirs.index), f"The terms change {after}.")
        allowed = tolerance * ours["std_error"].fillna(0) + (0 if exactly else 1e-6) * (ours["estimate"].abs() + 1e-3)
        moved = ~((ours["estimate"] - theirs["estimate"]).abs() <= allowed)
        require(not moved.any(), f"The estimates of {list(ours.index[moved])} change {after}.")
        same_errors = np.allclose(
            ours["std_error"].astype(float),
            theirs["std_error"].astype(float),
            0 if exactly else 0.25,
            0,
            equal_nan=True,
        )
        require(same_errors, f"The standard errors change {after}.")
        first, second = self.answers(self.fit), self.answers(other).rename(index=dict(original or {}), level=1)
        gap = (first - second).abs().fillna(np.inf).max()
        require(
            gap <= 0.02 * tolerance + (0 if exactly else 1e-7),
            f"A facility's predicted share or risk changes by {gap:.2g} {after}.",
        )

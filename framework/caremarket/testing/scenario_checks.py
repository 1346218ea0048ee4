"""The conformance checks of a Change and of a Metric. Each runs on a plain logit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.changes.facilities import Clone, Close
from caremarket.counterfactual.changes.merge import Merge
from caremarket.counterfactual.measuring import measure
from caremarket.counterfactual.metrics.metric import Metric
from caremarket.counterfactual.metrics.sums import Sums
from caremarket.counterfactual.scenario import Request
from caremarket.counterfactual.solver import Solver, contrasts
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.counterfactual.states.edit import Edit
from caremarket.estimation.fit import Fit
from caremarket.estimation.fitting import fit
from caremarket.market.market import Market
from caremarket.testing.checks import contents
from caremarket.testing.subject import require, shuffled


@dataclass
class ScenarioSubject:
    """A Change, or a Metric with its arguments, and the data on which it is tried."""

    item: Change | Metric
    data: Callable[[], Mapping[str, Any]]
    arguments: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.item.name

    def market(self) -> Market:
        """A fresh one, of the last period."""
        return Market(**self.data()).period()

    def edited(self, market: Market) -> Market:
        assert isinstance(self.item, Change)
        return self.item.apply(market)

    @cached_property
    def logit(self) -> Fit:
        market = self.market()
        return fit("logit", market, utility="distance" if market.has_distances else "0", facility_effects=True)

    def measured(self, changes: list[Change], draw: int | None = None, market: Market | None = None) -> list[Sums]:
        assert isinstance(self.item, Metric)
        solver = Solver(market or self.market(), changes, self.logit)
        warnings: list[str] = []
        request = Request(self.item, self.arguments)
        found = measure(request, Contrasts([solver.at_estimates()]), warnings)
        if draw is not None:
            found = measure(request, Contrasts(contrasts([solver.model(draw)], is_draw=True)), warnings)
        require(not warnings, " ".join(warnings))
        return list(found.values())

    def scenarios(self) -> list[list[Change]]:
        """A closure, a new facility and a merger, of the largest facilities."""
        market = self.market()
        largest = np.argsort(-market.volumes)
        owners = list(dict.fromkeys(market.systems[largest]))[:2]
        scenarios: list[list[Change]] = [[kind(only=market.facility_ids[largest[0]])] for kind in (Close, Clone)]
        return [*scenarios, [Merge(parties=owners)]] if len(owners) == 2 else scenarios


def returns_a_new_market(subject: ScenarioSubject) -> None:
    market = subject.market()
    before = contents(market)
    edited = subject.edited(market)
    require(isinstance(edited, Market), f"apply returns a {type(edited).__name__}, and not a Market.")
    require(contents(market) == before, "apply changes the market that it was given.")


def keeps_patients_and_facilities_in_place(subject: ScenarioSubject) -> None:
    assert isinstance(subject.item, Change)
    edit = Edit.of(subject.market(), [subject.item])
    ids = edit.before.facility_ids
    require(np.array_equal(edit.after.facility_ids[: len(ids)], ids), "Facilities must keep their rows. Use without.")
    require(
        np.array_equal(edit.after.choices().members, edit.before.choices().members),
        "The edited market has other rows of patients. Edit the market that apply was given.",
    )


def is_seen_by_the_engine(subject: ScenarioSubject) -> None:
    assert isinstance(subject.item, Change)
    edit = Edit.of(subject.market(), [subject.item])
    require(edit.after is not edit.before, "The change changes nothing in these data.")


def is_the_same_every_time(subject: ScenarioSubject) -> None:
    first, second = (subject.edited(subject.market()).fingerprint() for _ in range(2))
    require(first == second, "Applying the change twice gives two different markets.")
    again = subject.edited(Market(**shuffled(subject.data())).period())
    require(again.fingerprint() == first, "The change depends on the order of the rows in the data.")


def describes_itself(subject: ScenarioSubject) -> None:
    assert isinstance(subject.item, Change)
    text = subject.item.describe()
    require(isinstance(text, str) and text.strip(), "describe must return a phrase.")
    copy = type(subject.item)(**{name: getattr(subject.item, name) for name in type(subject.item).model_fields})
    require(copy.describe() == text, "The change cannot be made again from its own options, as a study file would.")


def _labels(measures: list[Sums]) -> list[tuple[Any, ...]]:
    tables = (pd.DataFrame({"table": one.table, **one.keys}, range(one.size)) for one in measures)
    return [row for table in tables for row in table.itertuples(index=False, name=None)]


def yields_distinct_rows(subject: ScenarioSubject) -> None:
    found = [_labels(subject.measured(changes)) for changes in subject.scenarios()]
    require(any(found), "The metric yields nothing for a closure, a new facility or a merger.")
    require(all(len(set(rows)) == len(rows) for rows in found), "The metric yields two rows with the same keys.")


def is_unmoved_by_an_empty_scenario(subject: ScenarioSubject) -> None:
    for sums in subject.measured([]):
        baseline, value = sums.numbers()
        if baseline is not None:
            same = np.allclose(value, baseline, rtol=1e-7, atol=1e-9, equal_nan=True)
            require(same, f"An empty scenario changes {sums.metric or sums.table}.")


def has_the_same_rows_at_every_draw(subject: ScenarioSubject) -> None:
    for changes in subject.scenarios():
        same = _labels(subject.measured(changes)) == _labels(subject.measured(changes, draw=0))
        require(same, "The metric yields other rows at a draw of the parameters, so it can have no intervals.")


def does_not_depend_on_row_order(subject: ScenarioSubject) -> None:
    for changes in subject.scenarios():
        markets = subject.market(), Market(**shuffled(subject.data())).period()
        first, second = ([one.change() for one in subject.measured(changes, market=market)] for market in markets)
        same = len(first) == len(second) and all(map(_are_close, first, second))
        require(same, "The metric gives other numbers when the rows of the data are shuffled.")


def _are_close(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-6, atol=1e-8, equal_nan=True)


OF_A_CHANGE = (
    returns_a_new_market,
    keeps_patients_and_facilities_in_place,
    is_seen_by_the_engine,
    is_the_same_every_time,
    describes_itself,
)
OF_A_METRIC = (
    yields_distinct_rows,
    is_unmoved_by_an_empty_scenario,
    has_the_same_rows_at_every_draw,
    does_not_depend_on_row_order,
)

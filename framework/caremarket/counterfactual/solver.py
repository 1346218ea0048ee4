"""One model under one scenario: the states before and after it, at the estimates or at a draw."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from caremarket.components.demand import Demand
from caremarket.components.quality import Quality
from caremarket.components.response import Response
from caremarket.components.wrapped import WithAddedUtility
from caremarket.counterfactual import refusals
from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.states.contrast import Contrast, Setting
from caremarket.counterfactual.states.edit import Edit
from caremarket.counterfactual.states.groups import Grouping, grouping
from caremarket.counterfactual.states.state import State
from caremarket.errors import CannotAnswer, EstimationError, InputError
from caremarket.estimation.fit import Fit
from caremarket.market.choices import Choices
from caremarket.market.market import Market

_WORTH_A_PART = 100_000  # pairs; in a smaller market, draws on all the rows cost little


def demand_of(fit: Fit) -> Demand:
    demand = fit.response.demand if fit.response else fit.demand
    if demand is None:
        raise CannotAnswer("it offers no Demand")
    return demand


@dataclass
class Solver:
    """`market` has one period and one segment. Edits, choice sets and designs are kept from draw to draw."""

    market: Market
    changes: Sequence[Change]
    fit: Fit
    qualities: Mapping[str, Quality] = field(default_factory=dict)
    by: Sequence[str] = ()
    touched_rows: np.ndarray | None = None
    """The rows that the scenario touches, once `restrict` has found that to be worth knowing."""
    _edits: dict[int, Edit] = field(default_factory=dict)
    _choices: dict[tuple[int, bool], tuple[Market, Choices]] = field(default_factory=dict)
    _across_draws: dict[Any, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets one period's market, and makes the edits and choices again."""
        return vars(self) | {"fit": self.fit._components(), "_edits": {}, "_choices": {}}

    def edit(self, fit: Fit) -> Edit:
        """Fits on different draws of their inputs have different markets."""
        key = id(fit.inputs) if fit.inputs else 0
        if key not in self._edits:
            try:
                self._edits[key] = Edit.of(fit.prepare(self.market), self.changes)
            except InputError as error:  # such as a change to a candidate that only another model adds
                raise CannotAnswer(str(error).partition(". ")[0].rstrip(".")) from None
        return self._edits[key]

    def at_estimates(self) -> Contrast:
        """Raises CannotAnswer if the scenario is beyond the model."""
        edit = self.edit(self.fit)
        refusals.require_followed(edit, demand_of(self.fit), self.fit.response)
        contrast = self.contrast(self.fit, self.qualities)
        refusals.require_all_predicted(contrast.before)
        refusals.require_offered(edit, contrast)
        return contrast

    def at_draw(self, index: int, only_touched: bool) -> Contrast:
        fit = self.fit.draw(index)
        assert fit is not None
        qualities = {}
        for name, quality in self.qualities.items():
            # A Demand that takes this Quality as an input was refitted on its first few draws, and cycles over them.
            # If the scenario edits that input, the risks must start from the same draw as the Demand's scores do.
            is_edited = self._scored.get(name) in self.edit(self.fit).changed
            number = index % len(self.fit.imputed) if is_edited and self.fit.imputed else index
            qualities[name] = quality.draw(number) or quality
        return self.contrast(fit, qualities, only_touched)

    def contrast(self, fit: Fit, qualities: Mapping[str, Quality], only_touched: bool = False) -> Contrast:
        edit = self.edit(fit)
        demand, response = demand_of(fit), fit.response
        if edit.adds_utility:
            demand = WithAddedUtility.around(demand)
            response = response and response.with_demand(demand)
        solve = functools.partial(self._state, demand, response, edit.before, only_touched)
        before = solve(edit.before)
        try:
            after = before if edit.after is edit.before else solve(edit.after)
            if after.choices.n_rows != before.choices.n_rows:
                raise CannotAnswer("the change leaves the market with other patients, who cannot be followed")
            _ = after.prediction
        except InputError as error:
            raise CannotAnswer(str(error).rstrip(".")) from None
        ownership_matters = response is not None or "system" in edit.before.expand(demand.variables())
        unmerged = (lambda: solve(edit.unmerged)) if ownership_matters else None
        setting = Setting(
            edit,
            response,
            self._groupings,
            frozenset(fit.inputs),
            self._scored,
            unmerged,
            only_touched,
            self.fit.profile,
        )
        return Contrast(
            before, after, edit.mergers, edit.changes_only_owners, qualities, [], self._across_draws, setting
        )

    def _state(
        self, demand: Demand, response: Response | None, baseline: Market, only_touched: bool, market: Market
    ) -> State:
        if response is None:
            choices = self._choices_of(demand, market, only_touched)
            return State(demand, choices, np.zeros(choices.n_facilities))
        equilibrium = response.solve(market, baseline)
        solution = equilibrium.solution
        if not solution.converged:
            raise EstimationError(
                f"No equilibrium was found: the residual is {solution.residual:.2g} after {solution.iterations} steps."
            )
        demand = equilibrium.demand or demand
        moved = equilibrium.market is not market
        choices = demand.choices(equilibrium.market) if moved else self._choices_of(demand, market, only_touched)
        shift = np.zeros(choices.n_facilities) if equilibrium.shift is None else equilibrium.shift
        return State(demand, choices, shift, equilibrium.presence, equilibrium)

    def _choices_of(self, demand: Demand, market: Market, only_touched: bool) -> Choices:
        key = id(market), only_touched
        if key not in self._choices:
            if only_touched and self.touched_rows is not None:
                choices = self._choices_of(demand, market, False)._of_rows(self.touched_rows)
            else:
                choices = demand.choices(market)
            self._choices[key] = market, choices  # holding the market keeps its id from being used again
        return self._choices[key][1]

    @functools.cached_property
    def _groupings(self) -> tuple[Grouping, ...]:
        edit = self.edit(self.fit)
        return tuple(grouping(by, edit.before, edit.after) for by in self.by)

    @functools.cached_property
    def _scored(self) -> dict[str, str]:
        """A saved fit holds its own copy of an input, so the Quality that it came from is known by its scores."""
        return {
            name: variable
            for variable, given in self.fit.inputs.items()
            for name, quality in self.qualities.items()
            if _same_scores(quality, given, self.market)
        }

    def restrict(self, contrast: Contrast) -> None:
        """Find the areas that the scenario touches, if draws can be taken on those alone and they are few."""
        choices = contrast.before.choices
        if self.fit.response or not contrast.before.demand.rows_are_independent or choices.size < _WORTH_A_PART:
            return
        before, after = contrast.before.market, contrast.after.market
        sold = before.systems != after.systems[: len(before.systems)]
        with_a_party = choices.sum_rows(np.isin(before.systems, before.systems[sold])[choices.facility]) > 0
        edited = np.any([np.zeros(len(after.is_open), dtype=bool), *self.edit(self.fit).changed.values()], axis=0)
        with_an_edit = contrast.after.choices.sum_rows(edited[contrast.after.choices.facility]) > 0
        touched = tally.rows_touched(contrast) | with_a_party | with_an_edit
        rows = np.isin(choices.area, choices.area[touched])
        if rows.any() and np.diff(choices.offsets)[rows].sum() < choices.size / 2:
            self.touched_rows = rows


def _same_scores(one: Quality, other: Quality, market: Market) -> bool:
    try:
        return one is other or np.array_equal(one.scores(market), other.scores(market), equal_nan=True)
    except CannotAnswer:
        return False

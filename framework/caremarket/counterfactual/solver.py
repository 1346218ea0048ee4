"""One model under one scenario: the states before and after it, at the estimates or at a draw.

A Solver has one segment. Segments that a Response links, as by shared beds, are solved together by `contrasts`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from caremarket.components.demand import Demand
from caremarket.components.quality import Quality
from caremarket.components.response import Equilibrium, Response
from caremarket.components.wrapped import WithAddedUtility
from caremarket.counterfactual import refusals
from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.states.contrast import Contrast, Setting
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.counterfactual.states.edit import Edit
from caremarket.counterfactual.states.groups import Grouping, grouping
from caremarket.counterfactual.states.mergers import Merger, as_masks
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


class _Prepared(NamedTuple):
    """What is the same at every draw on one market."""

    edit: Edit
    mergers: tuple[dict[str, np.ndarray], ...]
    demand_reads_owners: bool


@dataclass
class Solver:
    """`market` has one period and one segment. Edits, choice sets and designs are kept from draw to draw."""

    market: Market
    changes: Sequence[Change]
    fit: Fit
    qualities: Mapping[str, Quality] = field(default_factory=dict)
    by: Sequence[str] = ()
    reads: Sequence[str] = ()
    """The expressions that the metrics read, by which rows are split as they are by the groups."""
    mergers: Sequence[Merger] | None = None
    """The scenario's mergers over all segments, if this is one of several. A party may be alone in this one."""
    touched_rows: np.ndarray | None = None
    """The rows that the scenario touches, once `restrict` has found that to be worth knowing."""
    _prepared: dict[int, _Prepared] = field(default_factory=dict)
    _choices: dict[tuple[int, bool], tuple[Market, Choices]] = field(default_factory=dict)
    _groupings: tuple[Grouping, ...] | None = None
    _across_draws: dict[Any, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets one period's market, and makes the edits and choices again."""
        return vars(self) | {"fit": self.fit._components(), "_prepared": {}, "_choices": {}}

    def prepared(self, fit: Fit) -> _Prepared:
        """Fits on different draws of their inputs have different markets."""
        key = id(fit.inputs) if fit.inputs else 0
        if key not in self._prepared:
            try:
                edit = Edit.of(fit.prepare(self.market), self.changes, names_matter=self.mergers is not None)
                edit = edit.split_by([*self.by, *self.reads])
            except InputError as error:  # such as a change to a candidate that only another model adds
                raise CannotAnswer(str(error).partition(". ")[0].rstrip(".")) from None
            mergers = as_masks(self.mergers or edit.mergers, edit.after)
            self._prepared[key] = _Prepared(edit, mergers, "system" in edit.before.expand(demand_of(fit).variables()))
        return self._prepared[key]

    def edit(self, fit: Fit) -> Edit:
        return self.prepared(fit).edit

    def at_estimates(self) -> Contrast:
        """Raises CannotAnswer if the scenario is beyond the model."""
        return at_estimates([self])[0]

    def model(self, draw: int | None = None) -> Model:
        """The model at a parameter draw, or else at the estimates."""
        if draw is None:
            return Model.of(self, self.fit, self.qualities)
        fit = self.fit.draw(draw)
        assert fit is not None
        qualities = {}
        for name, quality in self.qualities.items():
            # A Demand that takes this Quality as an input was refitted on its first few draws, and cycles over them.
            # If the scenario edits that input, the risks must start from the same draw as the Demand's scores do.
            is_edited = name in self._scored and self._scored[name] in self.edit(self.fit).changed
            number = draw % len(self.fit.imputed) if is_edited and self.fit.imputed else draw
            qualities[name] = quality.draw(number) or quality
        return Model.of(self, fit, qualities)

    def choices(self, demand: Demand, market: Market, only_touched: bool) -> Choices:
        key = id(market), only_touched
        if key not in self._choices:
            if only_touched and self.touched_rows is not None:
                choices = self.choices(demand, market, False)._of_rows(self.touched_rows)
            else:
                choices = demand.choices(market)
            self._choices[key] = market, choices  # holding the market keeps its id from being used again
        return self._choices[key][1]

    def contrast(self, model: Model, before: State, after: State, only_touched: bool, **setting: Any) -> Contrast:
        """The two states, with all else that the metrics know of the scenario."""
        edit, mergers, _ = model.prepared
        if after.choices.n_rows != before.choices.n_rows:
            raise CannotAnswer("the change leaves the market with other patients, who cannot be followed")
        if self._groupings is None:
            self._groupings = tuple(grouping(by, before.choices, edit.after) for by in self.by)
        groupings = self._groupings
        is_part = only_touched and self.touched_rows is not None
        if only_touched and self.touched_rows is not None:
            groupings = tuple(one.of_rows(self.touched_rows) for one in groupings)
        ownership_only = setting.pop("ownership_only")
        known = Setting(
            edit=edit,
            response=model.response,
            groupings=groupings,
            inputs=frozenset(self.fit.inputs),
            scored=self._scored,
            is_part=is_part,
            profile=self.fit.profile,
            all_mergers=self.mergers or edit.mergers,
            has_totals=self.mergers is not None,
            **setting,
        )
        return Contrast(before, after, mergers, ownership_only, model.qualities, [], self._across_draws, known)

    @functools.cached_property
    def _scored(self) -> dict[str, str]:
        """A saved fit holds its own copy of an input, so the Quality that it came from is known by its scores."""
        return {
            name: variable
            for variable, given in self.fit.inputs.items()
            for name, quality in self.qualities.items()
            if _same_scores(quality, given, self.market)
        }

    def restrict(self, contrasts: Contrasts) -> None:
        """Find the areas that the scenario touches, if draws can be taken on those alone and they are few."""
        before, after = contrasts.before, contrasts.after
        choices = before.choices
        if self.fit.response or not before.demand.rows_are_independent or choices.size < _WORTH_A_PART:
            return
        merging = np.zeros(choices.n_facilities, dtype=bool)
        for merger in contrasts.first.mergers:
            for members in merger.values():
                merging |= members[: choices.n_facilities]
        owners = before.market.systems
        merging |= owners != after.market.systems[: len(owners)]
        with_a_party = choices.sum_rows(np.isin(owners, owners[merging])[choices.facility]) > 0

        edited = np.zeros(after.choices.n_facilities, dtype=bool)
        for facilities in self.edit(self.fit).changed.values():
            edited |= facilities
        with_an_edit = after.choices.sum_rows(edited[after.choices.facility]) > 0

        touched = tally.rows_touched(contrasts) | with_a_party | with_an_edit
        rows = np.isin(choices.area, choices.area[touched])
        if rows.any() and np.diff(choices.offsets)[rows].sum() < choices.size / 2:
            self.touched_rows = rows


def _same_scores(one: Quality, other: Quality, market: Market) -> bool:
    try:
        return one is other or np.array_equal(one.scores(market), other.scores(market), equal_nan=True)
    except CannotAnswer:
        return False


class Model(NamedTuple):
    """One segment's components at one draw, and its edit."""

    solver: Solver
    prepared: _Prepared
    demand: Demand
    response: Response | None
    qualities: Mapping[str, Quality]

    @staticmethod
    def of(solver: Solver, fit: Fit, qualities: Mapping[str, Quality]) -> Model:
        prepared = solver.prepared(fit)
        demand, response = demand_of(fit), fit.response
        if prepared.edit.adds_utility:
            demand = WithAddedUtility.around(demand)
            response = response and response.with_demand(demand)
        return Model(solver, prepared, demand, response, qualities)


def at_estimates(solvers: Sequence[Solver]) -> list[Contrast]:
    """The contrast of each of some linked segments. Raises CannotAnswer if the scenario is beyond the model."""
    for solver in solvers:
        refusals.require_followed(solver.edit(solver.fit), demand_of(solver.fit), solver.fit.response)
    found = contrasts([solver.model() for solver in solvers])
    for solver, contrast in zip(solvers, found, strict=True):
        with _as_refusal():
            _ = contrast.after.prediction
        refusals.require_all_predicted(contrast.before)
        refusals.require_offered(solver.edit(solver.fit), contrast)
    return found


@contextmanager
def _as_refusal() -> Iterator[None]:
    """What is wrong with the edited market, such as a missing value at a new facility, is beyond the model."""
    try:
        yield
    except InputError as error:
        raise CannotAnswer(str(error).rstrip(".")) from None


def contrasts(models: Sequence[Model], only_touched: bool = False, is_draw: bool = False) -> list[Contrast]:
    """The contrast of each of some segments, which are solved together."""
    edits = [model.prepared.edit for model in models]
    before = _states(models, [edit.before for edit in edits], only_touched)
    after = before
    if any(edit.after is not edit.before for edit in edits):
        with _as_refusal():
            after = _states(models, [edit.after for edit in edits], only_touched)
    unmerged = functools.cache(lambda: _states(models, [edit.unmerged for edit in edits], only_touched))
    ownership_only = all(edit.changes_only_owners for edit in edits)

    found = []
    for position, model in enumerate(models):
        without_mergers: Callable[[], State] | None = None
        if model.response is not None or model.prepared.demand_reads_owners:
            without_mergers = functools.partial(lambda position: unmerged()[position], position)
        setting = {"unmerged": without_mergers, "ownership_only": ownership_only, "is_draw": is_draw}
        found.append(model.solver.contrast(model, before[position], after[position], only_touched, **setting))
    return found


def _states(models: Sequence[Model], markets: Sequence[Market], only_touched: bool) -> list[State]:
    """Each segment's market, solved."""
    if models[0].response is None:
        (model,), (market,) = models, markets
        choices = model.solver.choices(model.demand, market, only_touched)
        return [State(model.demand, choices, np.zeros(choices.n_facilities))]

    segments = []
    for model, market in zip(models, markets, strict=True):
        assert model.response is not None
        segments.append((model.response, market, model.prepared.edit.before))
    response, market, baseline = segments[0]
    equilibria = response.solve_segments(segments) if len(segments) > 1 else [response.solve(market, baseline)]
    return [_in_equilibrium(*solved) for solved in zip(models, markets, equilibria, strict=True)]


def _in_equilibrium(model: Model, market: Market, equilibrium: Equilibrium) -> State:
    solution = equilibrium.solution
    if not solution.converged:
        raise EstimationError(
            f"No equilibrium was found: the residual is {solution.residual:.2g} after {solution.iterations} steps."
        )
    demand = equilibrium.demand or model.demand
    if equilibrium.market is market:
        choices = model.solver.choices(demand, market, only_touched=False)
    else:
        choices = demand.choices(equilibrium.market)
    shift = np.zeros(choices.n_facilities) if equilibrium.shift is None else equilibrium.shift
    return State(demand, choices, shift, equilibrium.presence, equilibrium)

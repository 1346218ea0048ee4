"""`caremarket.compare`: the same questions, put to every model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from caremarket.compare import validation
from caremarket.compare.backtest import backtest as run_backtest
from caremarket.compare.backtest import step_to
from caremarket.compare.options import CompareOptions
from caremarket.compare.risk import risk_points
from caremarket.compare.units import common_units, distance_decay, facility_traits
from caremarket.counterfactual.effect import Message
from caremarket.counterfactual.solver import demand_of
from caremarket.errors import CaremarketError, InputError, suggest
from caremarket.estimation.fit import Fit, Fits, named_fits
from caremarket.estimation.tables import stack
from caremarket.market.market import Market, require_market
from caremarket.numerics.matrices import DRAWS
from caremarket.options import as_id, as_tuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = {
    "comparison": ["model", "measure", "term", "target", "estimate", "lower", "upper", "period", "segment"],
    "risk": ["model", "facility", "estimate", "lower", "upper", "rank", "period", "segment"],
    "distance_decay": ["model", "from_km", "to_km", "observed_patients", "estimate", "period", "segment"],
    "validation": [
        "model",
        "test",
        "patients",
        "log_score",
        "log_score_se",
        "share_error",
        "unpredicted",
        "segment",
        "gap_to_best",
        "gap_std_error",
    ],
    "backtest": ["model", "facility", "event", "observed_before", "observed_after", "estimate", "period", "segment"],
    "closures": [
        "model",
        "facility",
        "observed_displaced",
        "observed_lost",
        "estimate_lost",
        "misplaced",
        "misplaced_no_change",
        "period",
        "segment",
    ],
    "closure_diversions": ["model", "source", "target", "estimate", "actual", "period", "segment"],
}


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns: `tables` by name, and `messages` on what a model could not be compared in."""

    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    messages: tuple[Message, ...] = ()
    coefficients: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The raw estimates, with a column for each model."""
    _models: tuple[str, ...] = ()

    def tidy(self, table: str = "comparison") -> pd.DataFrame:
        """A copy of "comparison", "risk", "distance_decay", "validation", "backtest", "closures" or
        "closure_diversions"."""
        if table not in self.tables:
            raise InputError(f"There is no table '{table}'. {suggest(table, self.tables)}")
        return self.tables[table].copy()

    def summary(self) -> str:
        """The estimates, the measures in common units and the scores, as text."""
        units = self.tables.get("comparison", pd.DataFrame(columns=["measure"])).query("measure != 'diversion'")
        shown = [self.coefficients, units.dropna(axis=1, how="all"), self.tables.get("validation", pd.DataFrame())]
        texts = [
            t.to_string(index=t is self.coefficients, float_format="{:.4g}".format, na_rep="") for t in shown if len(t)
        ]
        return "\n\n".join([*texts, *(f"{m.model}: {m.text}" for m in self.messages)])

    __repr__ = summary

    def plot(self) -> Figure:
        """Each model's willingness to travel and elasticities, with intervals; for Qualities, their excess risk."""
        from caremarket.report.notebook import comparison_figure

        return comparison_figure(self)

    def _repr_html_(self) -> str:
        from caremarket.report.notebook import comparison_html

        return comparison_html(self)


def compare(
    fits: Fits,
    market: Market | None = None,
    *,
    variables: str | Sequence[str] | None = None,
    folds: int = 0,
    backtest: str | int | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Comparison:
    """Set models side by side in common units, in the last period. A Response stands for its Demand.

    Parameters
    ----------
    fits
        A list of Fits, or a mapping from names.
    market
        The market on which to measure them all. By default each is measured on the one that it was fitted on.
    variables
        The variables whose worth in km and elasticities are compared; by default the facility characteristics in any
        Demand.
    folds
        Refit each Demand on all folds but one, and score it on that one; 0 skips it.
    backtest
        A period. Refit each Demand on the earlier ones, and set its forecast beside what happened.
    draws
        Parameter draws for the intervals.
    seed
        Seeds the assignment of patients to folds.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import caremarket as cm
    >>> from caremarket.testing import simulate_market
    >>> market = simulate_market().market()
    >>> fits = {terms: cm.fit("logit", market, utility=terms) for terms in ("distance", "distance + quality")}
    >>> scores = cm.compare(fits, folds=2, draws=0).tidy("validation")
    >>> scores.loc[scores["gap_to_best"] == 0, "model"].item()
    'distance + quality'
    """
    named = named_fits(fits)
    if isinstance(market, Fit):
        raise InputError("compare takes its fits in one list, as in compare([a, b]). Its second argument is a Market.")
    if market is not None:
        require_market(market, "compare(fits, market)")
    default = market or next((fit._market for fit in named.values() if fit._market), None)
    if default is None:
        raise InputError("There is no market to compare on. Pass one.")
    variables = None if variables is None else as_tuple(variables)
    options = CompareOptions(variables=variables, folds=folds, backtest=as_id(backtest))
    markets = {name: market or fit._market or default for name, fit in named.items()}
    return compare_fits(named, markets, options, draws, seed, responses=True)


class _Gathering:
    def __init__(self, explain: Callable[[Exception], str] | None) -> None:
        self.rows: dict[str, list[pd.DataFrame]] = {name: [] for name in _COLUMNS}
        self.messages: list[Message] = []
        self.explain = explain

    def add(self, model: str, table: str, frame: pd.DataFrame, **keys: str) -> None:
        self.rows[table].append(frame.assign(model=model, **keys))

    @contextmanager
    def attempt(self, model: str, what: str, kind: str, **keys: str) -> Iterator[Callable[[str, pd.DataFrame], None]]:
        """One model's failure at one question costs nothing else."""
        try:
            yield functools.partial(self.add, model, **keys)
        except Exception as error:
            if self.explain is None and not isinstance(error, CaremarketError):
                raise
            segment = f" in segment {keys['segment']}" if keys["segment"] else ""
            self.messages.append(
                Message(model, kind, f"No {what}{segment}: {(self.explain or str)(error).rstrip('.')}.")
            )


class _Entrant(NamedTuple):
    """A model in one segment. `whole` is its fit on all segments, which knows how it was made."""

    fit: Fit
    whole: Fit
    market: Market


def compare_fits(
    fits: Mapping[str, Fit],
    markets: Mapping[str, Market],
    options: CompareOptions,
    draws: int | None,
    seed: int,
    explain: Callable[[Exception], str] | None = None,
    responses: bool = False,
) -> Comparison:
    """`markets` has each model's. With `responses`, a Response is compared too, through its Demand."""
    found = _Gathering(explain)
    segments = dict.fromkeys(segment for market in markets.values() for segment in market.segments)
    for segment in segments:
        entrants = {
            name: _Entrant(part, fit, markets[name].segments[segment])
            for name, fit in fits.items()
            for part in fit.parts()
            if part.segment == segment and not part.segments and segment in markets[name].segments
        }
        last = {market: market.period() for market in dict.fromkeys(one.market for one in entrants.values())}
        latest = {name: one._replace(market=last[one.market]) for name, one in entrants.items()}
        demands = {name: one for name, one in latest.items() if one.fit.demand or (responses and one.fit.response)}
        _in_common_units(found, demands, options.variables, draws)
        for name, (fit, _, market) in latest.items():
            if fit.quality:
                with found.attempt(name, "excess risk", "note", segment=segment, period=market.periods[0]) as add:
                    add("risk", risk_points(fit.quality, fit.prepare(market), DRAWS if draws is None else draws))
        tested = {name: one for name, one in entrants.items() if one.fit.demand and name in (options.models or fits)}
        if options.folds:
            _hold_out(found, tested, segment, options.folds, seed)
        if options.backtest is not None:
            _back_test(found, tested, segment, options.backtest)

    tables = {name: stack(frames, _COLUMNS[name]) for name, frames in found.rows.items()}
    return replace(of_coefficients(fits, len(segments)), tables=tables, messages=tuple(dict.fromkeys(found.messages)))


def of_coefficients(fits: Mapping[str, Fit], segments: int) -> Comparison:
    """The comparison of the raw estimates alone."""
    columns = ["segment", "block", "term", "model", "estimate"]
    estimates = stack([fit.tidy().assign(model=name) for name, fit in fits.items()], columns)
    index = ["block", "term"] if segments == 1 else ["segment", "block", "term"]
    return Comparison(coefficients=estimates.pivot_table("estimate", index, "model", sort=False), _models=tuple(fits))


def _as_demand(fit: Fit) -> Fit:
    imputed = tuple(map(_as_demand, fit.imputed))
    return fit.replace(demand=demand_of(fit), response=None, quality=None, imputed=imputed)


def _in_common_units(
    found: _Gathering, entrants: Mapping[str, _Entrant], variables: Sequence[str] | None, draws: int | None
) -> None:
    traits = set(variables or ())
    if variables is None:
        for name, (fit, _, market) in entrants.items():
            with found.attempt(name, "list of characteristics", "note", segment=market.segment):
                traits |= set(facility_traits(_as_demand(fit), market))
    for name, (fit, _, market) in entrants.items():
        keys = {"segment": market.segment, "period": market.periods[0]}
        with found.attempt(name, "comparison in common units", "note", **keys) as add:
            table, notes = common_units(_as_demand(fit), market, sorted(traits), draws)
            add("comparison", table)
            found.messages += [Message(name, "note", note) for note in notes]
        if market.has_distances:
            with found.attempt(name, "distance decay", "note", **keys) as add:
                add("distance_decay", distance_decay(_as_demand(fit), market))


def _hold_out(found: _Gathering, entrants: Mapping[str, _Entrant], segment: str, folds: int, seed: int) -> None:
    dealt = functools.cache(lambda market: validation.split(market, folds, seed))
    scores = {}
    for name, (_, whole, market) in entrants.items():
        with found.attempt(name, "held-out fit", "warning", segment=segment):
            scores[name] = validation.held_out(whole, market, dealt(market))
    _add_scores(found, scores, "held_out", segment)


def _back_test(found: _Gathering, entrants: Mapping[str, _Entrant], segment: str, period: str) -> None:
    step = functools.cache(lambda market: step_to(market, period))
    refits: dict[Market, dict[int, Fit]] = {}
    scores = {}
    for name, (_, whole, market) in entrants.items():
        market.period(period)  # an unknown period is the user's mistake, and no model's
        with found.attempt(name, "back-test", "warning", segment=segment, period=period) as add:
            scores[name], tables, warnings = run_backtest(whole, step(market), refits.setdefault(market, {}))
            for table, rows in tables.items():
                add(table, rows)
            found.messages += [Message(name, "warning", text) for text in warnings]
    _add_scores(found, scores, "backtest", segment)


def _add_scores(found: _Gathering, scores: Mapping[str, validation.Scores], test: str, segment: str) -> None:
    for name, row in validation.side_by_side(scores).items():
        found.add(name, "validation", pd.DataFrame([row]), test=test, segment=segment)
        if not all(scores[name].is_of_the_same_patients(other) for other in scores.values()):
            text = "Its sample is not every other model's, so its score compares only with those on the same one."
            found.messages.append(Message(name, "warning", text))

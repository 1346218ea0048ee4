"""`caremarket.write_report`: the report of fits and effects that were made without a study file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from caremarket.compare.comparison import Comparison, compare
from caremarket.compare.options import CompareOptions
from caremarket.counterfactual.effect import Effect
from caremarket.errors import InputError, suggest
from caremarket.estimation.fit import Fit, Fits, named_fits
from caremarket.files import write_atomically
from caremarket.market.market import Market, require_market
from caremarket.report.page import render
from caremarket.study.boundaries import read_boundaries
from caremarket.study.results import Results
from caremarket.study.spec import Scenario, Settings, Study

Effects = Effect | Sequence[Effect] | Mapping[str, Effect]


def _named_effects(effects: Effects) -> dict[str, Effect]:
    if isinstance(effects, Mapping):
        named = dict(effects)
    else:
        listed = effects if isinstance(effects, Sequence) else [effects]
        named = {f"scenario {number}": effect for number, effect in enumerate(listed, 1)}
    if others := [effect for effect in named.values() if not isinstance(effect, Effect)]:
        raise InputError(f"effects holds a {type(others[0]).__name__}. Pass what caremarket.simulate returned.")
    return named


def results_of(
    market: Market, fits: dict[str, Fit], effects: dict[str, Effect], comparison: Comparison, **settings: Any
) -> Results:
    """As if a study had asked for them."""
    scenarios = {}
    for name, effect in effects.items():
        asked = effect._asked
        scenarios[name] = Scenario(sweep=asked.sweep if asked else None), list(asked.changes if asked else ())
    estimators = {name: fit._estimator for name, fit in fits.items() if fit._estimator is not None}
    options = Settings(patients={}, **settings)
    study = Study(Path("report"), "", options, _first(market).choice_set, CompareOptions(), estimators, scenarios, ())
    outlines = read_boundaries(Path(options.boundaries), market.areas["area"].unique()) if options.boundaries else {}
    return Results(study, market, fits, effects=effects, comparison=comparison, boundaries=outlines)


def _first(market: Market) -> Market:
    return next(iter(market.segments.values()))


def write_report(
    path: str | Path,
    fits: Fits,
    effects: Effects = (),
    *,
    comparison: Comparison | None = None,
    market: Market | None = None,
    title: str = "",
    lead: str | None = None,
    boundaries: str | Path | None = None,
    suppress_below: float | None = None,
) -> None:
    """Write the HTML report that a study would, from results made in Python.

    Parameters
    ----------
    path
        The file to write.
    fits
        A Fit, a list of them, or a mapping from names. The models of the effects are added to them.
    effects
        What `simulate` returned: one, a list, or a mapping from the scenarios' names.
    comparison
        What `compare` returned for these fits. With `folds`, it lets the briefs lead with the best model.
    market
        By default, the one on which the models were fitted.
    title, lead, boundaries, suppress_below
        As the study's keys of those names.

    Examples
    --------
    >>> import caremarket as cm, pathlib, tempfile
    >>> from caremarket.testing import simulate_market
    >>> market = simulate_market().market()
    >>> demand = cm.fit("logit", market, utility="distance", facility_effects=True)
    >>> closure = cm.simulate(market, cm.Close("H01"), demand, draws=20)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     cm.write_report(path, demand, {"closure": closure})
    ...     "patients are displaced" in path.read_text(encoding="utf-8")
    True
    """
    if not isinstance(path, str | Path):
        raise InputError(f"The path is a {type(path).__name__}. The call is write_report(path, fits, effects).")
    models, scenarios = named_fits(fits), _named_effects(effects)
    for scenario, effect in scenarios.items():
        for name, fit in effect._fits.items():
            models = _with_model(models, name, fit, scenario)
    known = [market, *(effect._market for effect in scenarios.values()), *(fit._market for fit in models.values())]
    if (market := next((one for one in known if one is not None), None)) is None:
        raise InputError("These fits have no market. Pass market=, here or to caremarket.load.")
    require_market(market, "write_report(path, fits, effects, market=market)")
    if lead is not None and lead not in models:
        raise InputError(f"lead: there is no model '{lead}'. {suggest(lead, models)}")
    if comparison is None:
        comparison = compare(models, None if all(fit._market for fit in models.values()) else market)
    elif unknown := set(comparison._models) - set(models):
        raise InputError(f"The comparison has a model '{min(unknown)}' that fits lacks. Name the models alike.")
    settings = {
        "title": title,
        "lead": lead,
        "boundaries": boundaries and str(boundaries),
        "suppress_below": suppress_below,
    }
    write_atomically(Path(path), render(results_of(market, models, scenarios, comparison, **settings)).encode())


def _with_model(models: dict[str, Fit], name: str, fit: Fit, scenario: str) -> dict[str, Fit]:
    if models.get(name, fit) is not fit:
        raise InputError(f"'{name}' is one model in fits, and another in '{scenario}'. Give simulate the same names.")
    return models | {name: fit}

"""The study file: reading it, and checking all that can be checked without the data."""

from __future__ import annotations

import graphlib
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field

from caremarket.compare.options import CompareOptions as Comparison
from caremarket.counterfactual.changes.change import Change
from caremarket.counterfactual.scenario import Question
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.data.choice_set import ChoiceSet
from caremarket.errors import InputError, Problems, suggest
from caremarket.estimation.estimator import Estimator, ExpressionText
from caremarket.ingest.table import ID_ROLES
from caremarket.options import MOST_DRAWS, Id, Names, Options
from caremarket.registry import registry
from caremarket.tables.reader import ReadOptions
from caremarket.tables.reading import read_table

TABLES = ("patients", "facilities", "areas", "pairs")


class Scenario(Options):
    changes: tuple[dict[str, Any], ...] = ()
    """The changes, applied in order."""
    period: Id | None = None
    """The period; by default the last."""
    models: Names | None = None
    """The models that must answer; by default, all with a Demand or a Response that can."""
    lead: str | None = None
    """The model with which its brief leads; by default the study's."""
    question: str = ""
    """The question in your own words, as the title of its brief."""
    metrics: Names = ()
    """Metrics that take an argument, such as "elasticity(wait)", "mean(quality)" or "beyond(30)"."""
    by: Names = ()
    """Expressions that group facilities, areas or patients. Each metric is then given for each group too."""
    draws: int | None = Field(default=None, ge=0, le=MOST_DRAWS)
    """Parameter draws for this scenario's intervals; by default the study's."""
    one_by_one: ExpressionText | None = None
    """Also make the last change to one facility after another, in ascending order of this expression."""
    sweep: Sweep | None = None
    """Run the scenario for each of some sites or values, and rank them by a metric."""


class Settings(Options):
    title: str = ""
    """The report's title."""
    seed: int = Field(default=0, ge=0)
    """Seeds every model that has no seed of its own, and the folds."""
    draws: int | None = Field(default=None, ge=0, le=MOST_DRAWS)
    """Parameter draws for the intervals of scenarios and comparisons: 200, or fewer in a very large market."""
    lead: str | None = None
    """The model with which briefs lead; by default the one that predicts unseen patients best."""
    boundaries: str | None = None
    """A GeoJSON file of the areas' boundaries, for the maps."""
    suppress_below: float | None = Field(default=None, gt=0)
    """Mask observed counts under this in the report and the tables."""
    truth: str | None = None
    """A CSV file of true values (`model`, `block`, `term`, `truth`) to show beside the estimates of a simulation.
    A row with a `scenario` gives the true change in the metric `block`, at the facility `term` or in the market."""
    patients: dict[str, Any]
    """The table of patients or flows."""
    facilities: dict[str, Any] | None = None
    """The table of facilities."""
    areas: dict[str, Any] | None = None
    """The table of areas."""
    pairs: dict[str, Any] | None = None
    """The table of variables for pairs of a facility and a patient, an area or a referrer."""
    choice_set: dict[str, Any] = Field(default_factory=dict)
    """The rules of the choice sets."""
    variables: dict[str, Any] = Field(default_factory=dict)
    """Named expressions."""
    models: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """The models, each with its `estimator` and options."""
    scenarios: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """The scenarios."""
    compare: dict[str, Any] = Field(default_factory=dict)
    """What to compare across models."""


@dataclass(frozen=True)
class Study:
    """`models` are in an order in which they can be fitted. What had a problem is left out, and is in `problems`."""

    path: Path
    text: str
    settings: Settings
    choice_set: ChoiceSet
    comparison: Comparison
    models: dict[str, Estimator]
    scenarios: dict[str, tuple[Scenario, list[Change]]]
    problems: tuple[str, ...]

    def question(self, name: str) -> Question:
        """A scenario as the engine takes it."""
        scenario, changes = self.scenarios[name]
        draws = self.settings.draws if scenario.draws is None else scenario.draws
        label = f"Scenario {name}"
        return Question(
            changes, scenario.period, scenario.metrics, scenario.by, draws, scenario.one_by_one, scenario.sweep, label
        )

    def words(self) -> frozenset[str]:
        """Every name that could be a column of the data."""
        options = [[model.settings() for model in self.models.values()], self.settings.model_dump(exclude={"title"})]
        named = [name for model in self.models.values() for name in model.variables()]
        return words_in(options).union(named) - set(self.settings.variables)


def words_in(options: object) -> frozenset[str]:
    """The words, and the quoted phrases, in some options."""
    patterns = r"[^\W\d]\w*", r"`([^`]+)`", r"'([^']+)'"
    return frozenset(word for pattern in patterns for word in re.findall(pattern, repr(options)))


def read_study(path: Path) -> Study:
    text = _text(path)
    try:
        raw = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " In a path, write / for each backslash." if "\\" in text else ""
        raise InputError(f"{path.name} is not valid TOML: {error}.{hint}") from None
    problems = Problems()
    for key in [key for key in raw if key not in Settings.model_fields]:
        problems.add(f"{path.name}: unknown key '{key}'. {suggest(key, Settings.model_fields)}")
        del raw[key]
    try:
        settings = Settings(**raw)
    except InputError as error:
        raise InputError(*problems.found, *(f"{path.name}: {message}" for message in error.args)) from None

    choice_set, comparison = ChoiceSet(), Comparison()
    with problems.catching("[choice_set]: "):
        choice_set = ChoiceSet(**settings.choice_set)
    with problems.catching("[compare]: "):
        comparison = Comparison(**settings.compare)
        _require_models(comparison.models or (), settings)
    with problems.catching("lead: "):
        _require_models(filter(None, [settings.lead]), settings)
    models, scenarios = {}, {}
    for name, keys in settings.models.items():
        with problems.catching(f"[models.{name}]: "):
            models[name] = _model(keys, settings)
    for name, keys in settings.scenarios.items():
        with problems.catching(f"[scenarios.{name}]: "):
            scenario = Scenario(**_with_sites(keys, path.parent))
            _require_models(filter(None, [*(scenario.models or ()), scenario.lead]), settings)
            scenarios[name] = scenario, [parse_change(change) for change in scenario.changes]
    with problems.catching():
        models = _in_order(models)
    return Study(path, text, settings, choice_set, comparison, models, scenarios, tuple(problems.found))


def parse_change(keys: Mapping[str, Any]) -> Change:
    kinds = registry().items("changes")
    if not isinstance(keys, Mapping) or not keys:
        raise InputError(f'{keys!r} is not a change. Write one as {{ close = ["ID"] }}.')
    named = [key for key in keys if key in kinds]
    if len(named) > 1:
        raise InputError(f"one change has both {' and '.join(named)}. Give each its own {{ }}.")
    if not named:
        first = next((key for key in keys if key != "where"), "where")
        raise InputError(f"unknown change '{first}'. {suggest(first, kinds)}")
    return kinds[named[0]](keys[named[0]], **{key: value for key, value in keys.items() if key != named[0]})


def _with_sites(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A scenario's keys, with the table that its sweep names in place of the path."""
    sweep = keys.get("sweep")
    if not isinstance(sweep, dict) or not isinstance(sweep.get("values"), str):
        return keys
    sites = read_table(
        folder / sweep["values"], ReadOptions(), {"facility": "facility", "lat": "lat"}, (*ID_ROLES, "like")
    )
    return keys | {"sweep": sweep | {"values": sites.astype(object).replace("", float("nan"))}}


def _text(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"The study file {path} does not exist. `caremarket init FILES...` writes one.")
    content = path.read_bytes()
    try:
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig").replace(
            "\r\n", "\n"
        )
    except UnicodeDecodeError:
        raise InputError(f"{path.name} is not UTF-8 text. Save it as UTF-8.") from None


def _require_models(names: Any, settings: Settings) -> None:
    for name in names:
        if not isinstance(name, str) or name not in settings.models:
            raise InputError(f"there is no model {name!r}. {suggest(str(name), settings.models)}")


def _model(keys: dict[str, Any], settings: Settings) -> Estimator:
    options = {"seed": settings.seed, **keys}
    if not isinstance(kind := options.pop("estimator", None), str):
        raise InputError(f"'estimator' is required. {suggest('', registry().items('estimators'))}")
    estimator = registry().get("estimators", kind)(**options)
    _require_models(estimator.upstream().values(), settings)
    return estimator


def _in_order(models: dict[str, Estimator]) -> dict[str, Estimator]:
    try:
        graphlib.TopologicalSorter({name: model.upstream().values() for name, model in models.items()}).prepare()
    except graphlib.CycleError as error:
        raise InputError(
            f"The models depend on each other in a cycle: {' → '.join(error.args[1])}. Break it."
        ) from None
    ordered: dict[str, Estimator] = {}

    def visit(name: str) -> None:
        if name in models:
            for other in models[name].upstream().values():
                visit(other)
            ordered.setdefault(name, models[name])

    for name in models:
        visit(name)
    return ordered

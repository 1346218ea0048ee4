"""The Estimator: frozen options, what it needs and offers, and `fit`. Importing this loads no numerical library."""

from __future__ import annotations

import hashlib
import inspect
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import AfterValidator, Field

from caremarket.errors import InputError, Problems
from caremarket.formula.syntax import Formula, names_in, quote
from caremarket.options import Options
from caremarket.quantity import Quantity
from caremarket.records import Record

if TYPE_CHECKING:
    from caremarket.estimation.fit import Fit
    from caremarket.market.market import Market

    Model = Fit
else:
    Model = Any  # a Fit; in a study file, the name of another model


@dataclass(frozen=True)
class _Reads:
    formula: bool


def _formula(text: str) -> str:
    Formula.parse(text)
    return text


def _expression(text: str) -> str:
    names_in(text)
    return text


FormulaText = Annotated[str, AfterValidator(_formula), _Reads(formula=True)]
ExpressionText = Annotated[str, AfterValidator(_expression), _Reads(formula=False)]

FEATURES = {
    "utility": "choices that follow from utilities, which a facility can move",
    "facility_effects": "facility fixed effects",
    "outside": "an outside option",
    "new_facilities": "predictions for facilities that did not operate",
}


class Profile(Record):
    """What is known of a model before it is fitted. `variables` and `features` include those of its upstream models."""

    estimator: str
    offers: frozenset[str]
    features: frozenset[str]
    variables: frozenset[str]
    decides: frozenset[str] = frozenset()
    demand: str = ""
    """Tells apart the Demands on which models rest: the estimator's name, and a hash of its options."""
    built_on: tuple[str, ...] = ()
    """The estimators of the models on which it builds, nearest first."""


@dataclass(frozen=True)
class Need:
    """What an option that names another model asks of that model.

    Parameters
    ----------
    component
        "Demand", "Quality" or "Response".
    features
        Any of "utility", "facility_effects", "outside" and "new_facilities", or a plugin's own word, which that model's
        `Estimator.features` must hold.
    """

    component: str
    features: tuple[str, ...] = ()


class Estimator(Options):
    """Subclass this: set `name` and `offers`, declare the options as fields, and write `fit`.

    Options typed `FormulaText` or `ExpressionText` are checked when they are set, and their variables before any model
    is fitted. An option that names another model has the type `Model`, or `tuple[Model, ...]` for several, and an
    entry in `needs`.

    Attributes
    ----------
    offers
        Any of "Demand", "Quality" and "Response".
    decides
        What its Response determines, such as "prices". `joint` refuses two models that determine the same thing.
    quantities
        How to present its quantities for each facility, its diagnostics, and its Response's own metrics.
    pools_segments
        If true, `fit` gets the market with all its segments. Otherwise it is called once for each.
    """

    name: ClassVar[str]
    offers: ClassVar[tuple[str, ...]] = ()
    needs: ClassVar[Mapping[str, Need]] = {}
    decides: ClassVar[tuple[str, ...]] = ()
    quantities: ClassVar[tuple[Quantity, ...]] = ()
    pools_segments: ClassVar[bool] = False

    seed: int = Field(default=0, ge=0)
    """Seeds all of the model's random numbers. In a study it defaults to the study's seed."""
    inputs: dict[str, Model] = Field(default_factory=dict)
    """Facility variables that are another model's estimated quality, such as `{ quality = "corrected" }`."""
    imputations: int = Field(default=8, ge=0, le=200)
    """Refits on draws of the `inputs`, which carry their uncertainty into this model's; 0 treats them as known."""

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        """Lists the options in the docstring, where `help` finds them."""
        super().__pydantic_init_subclass__(**keywords)
        lines = [inspect.cleandoc(cls.__doc__ or ""), "", "Parameters", "----------"]
        for name, field in cls.model_fields.items():
            default = "required" if field.is_required() else f"default {field.get_default(call_default_factory=True)!r}"
            lines += [f"{name} : {default}", textwrap.indent(field.description or "", "    ")]
        if cls.__doc__ and "name" in vars(cls):
            cls.__doc__ = "\n".join(lines)

    def fit(self, market: Market) -> Fit:
        """Estimate the model. Users call `caremarket.fit`, which checks first and handles segments and inputs."""
        raise InputError(f"The estimator '{type(self).__name__}' has no fit method. Write one.")

    def prepare(self, market: Market) -> Market:
        """What its Response's `prepare` will add to a segment, so that scenarios can be checked before any fitting."""
        return market

    def features(self) -> frozenset[str]:
        """What downstream models may rely on under these options: "utility", "facility_effects", "outside", ..."""
        return frozenset({"utility", "new_facilities"} if "Demand" in self.offers else ())

    def _expressions(self) -> list[str]:
        found: list[str] = []
        for name, field in type(self).model_fields.items():
            parts = getattr(field.annotation, "__args__", ())
            for mark in [*field.metadata, *(mark for part in parts for mark in getattr(part, "__metadata__", ()))]:
                if isinstance(mark, _Reads) and isinstance(text := getattr(self, name), str):
                    found += Formula.parse(text).factors() if mark.formula else [text]
        return found

    def _variable_warnings(self, market: Market) -> list[str]:
        """Warnings about the variables that it reads, such as a code for missing values."""
        from caremarket.market.variable_warnings import variable_warnings

        bare = [name for text in self._expressions() for name in names_in(text) if quote(name) == text]
        return list(variable_warnings(market, self.variables(), bare))

    def variables(self) -> frozenset[str]:
        """The market's variables that the options name."""
        return frozenset().union(*map(names_in, self._expressions()))

    def check(self, market: Market) -> None:
        """Raise an InputError for what is wrong with one segment's data, without fitting.

        By default every variable must exist; for a Demand or a Quality model it must also have no missing values.
        """
        problems = Problems()
        bare = self.variables() - Estimator.variables(self)
        for expression in [*self._expressions(), *map(quote, sorted(bare))]:
            with problems.catching():
                for name in sorted(names_in(expression)):
                    market.level(name)
                if "Response" not in self.offers:
                    market.require(expression)
        problems.raise_any()

    def check_upstream(self, profiles: Mapping[str, Profile], market: Market) -> None:
        """Raise an InputError if the models that the options name cannot serve. `profiles` is keyed by option."""
        problems = Problems()
        for option, profile in profiles.items():
            need = self.needs.get(option.partition(".")[0], Need("Quality"))
            if need.component not in profile.offers:
                problems.add(
                    f"{option} needs a {need.component}, which {profile.estimator} does not offer. Name another model."
                )
            elif lacking := [FEATURES.get(name, name) for name in need.features if name not in profile.features]:
                problems.add(
                    f"{self.name} needs a {need.component} with {' and '.join(lacking)}. This {profile.estimator} "
                    f"model lacks that. Change its options, or name another model as {option}."
                )
        problems.raise_any()

    def upstream(self) -> dict[str, Any]:
        """The other models that this one uses, keyed by option: "demand", "responses.0" or "inputs.VARIABLE"."""
        named: dict[str, Any] = {}
        for option in self.needs:
            value = getattr(self, option)
            if isinstance(value, tuple):
                named |= {f"{option}.{number}": model for number, model in enumerate(value)}
            elif value is not None:
                named[option] = value
        return named | {f"inputs.{variable}": model for variable, model in self.inputs.items()}

    def with_upstream(self, models: Mapping[str, Any]) -> Estimator:
        """A copy in which these keys of `upstream` hold other models."""
        update: dict[str, Any] = {
            "inputs": {name: models.get(f"inputs.{name}", model) for name, model in self.inputs.items()}
        }
        for option in self.needs:
            value = getattr(self, option)
            if isinstance(value, tuple):
                update[option] = tuple(models.get(f"{option}.{number}", model) for number, model in enumerate(value))
            else:
                update[option] = models.get(option, value)
        return self.model_copy(update=update)

    def profile(self, upstream: Mapping[str, Profile], market: Market) -> Profile:
        """What is known of the model before it is fitted, given that of the models which it names."""
        used = [profile for option, profile in upstream.items() if not is_input(option)]
        inherited = used if "Response" in self.offers else []
        demand = next((profile.demand for profile in used), "")
        if "Demand" in self.offers:
            options = repr([self.settings(), sorted(self.inputs), demand])
            demand = f"{self.name} {hashlib.sha256(options.encode()).hexdigest()[:12]}"
        return Profile(
            estimator=self.name,
            offers=frozenset(self.offers),
            features=self.features().union(*(profile.features for profile in inherited)),
            variables=market.expand(self.variables()).union(*(profile.variables for profile in used)),
            decides=frozenset(self.decides).union(*(profile.decides for profile in inherited)),
            demand=demand,
            built_on=tuple(dict.fromkeys(name for profile in used for name in (profile.estimator, *profile.built_on))),
        )

    def settings(self) -> dict[str, Any]:
        """The options as JSON values, without the upstream models."""
        return self.model_dump(mode="json", exclude={*self.needs, "inputs"})


def is_input(option: str) -> bool:
    """Whether a key of `Estimator.upstream` is a Quality whose scores are read, and not a model to build on."""
    return option.startswith("inputs.")

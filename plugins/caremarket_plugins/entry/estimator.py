"""The estimators `entry_game` and `quality_investment`. Importing this loads no numerical library."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

import caremarket as cm
from caremarket_plugins.entry.quantities import OF_ENTRY, OF_INVESTMENT
from caremarket_plugins.entry.variables import DENSITIES, quality_not_in_demand, reads

# The features by which quality_investment knows what its entry model has.
_ENTRY = "an entry game"
_DISTRICTS = "a district"


def _require_facility_variables(names: frozenset[str], market: cm.Market) -> None:
    for name in sorted(names - {"period", "segment"}):
        if market.level(name) != "facility":
            raise cm.InputError(f"'{name}' is not a variable of facilities, which profits need. Add it to that table.")


def _require_densities_in_markup(others: Mapping[str, str]) -> None:
    for option, formula in others.items():
        if densities := sorted(reads(formula) & set(DENSITIES)):
            raise cm.InputError(f"{option} uses '{densities[0]}', which only `markup` may use. Remove it.")


class EntryGame(cm.Estimator):
    """A static entry game of incomplete information, estimated by nested pseudo-likelihood (Liu 2018).

    Candidates decide simultaneously whether to operate, each with a private shock to its fixed cost. A candidate's
    variable profit is its markup times the volume that the Demand predicts for it.
    """

    name = "entry_game"
    offers = ("Response",)
    decides = ("who enters",)
    quantities = OF_ENTRY
    needs: ClassVar[Mapping[str, cm.Need]] = {"demand": cm.Need("Demand", ("new_facilities",))}
    pools_segments = True

    demand: cm.Model
    """The demand model."""
    candidates: cm.ExpressionText
    """Which facilities decide on entry, such as "centre == 1". Those that stayed out are rows that are not active."""
    markup: cm.FormulaText
    """The formula of the profit per patient. With a district it may use hospital_density and entrant_density."""
    fixed_cost: cm.FormulaText = "1"
    """The formula of the cost of operating for a period, such as "1 + incumbent + C(period)"."""
    payment: str | None = None
    """The variable for the elasticity of entry; by default the first one in markup."""
    candidate_effect: cm.FormulaText = "1"
    """The formula of candidates' mean facility fixed effect, beyond the Demand's mean_utility."""
    district: str | None = None
    """The area variable that groups areas into districts, such as counties."""
    new_entrants: tuple[dict[str, float | str], ...] = Field(default=())
    """The characteristics of each type of candidate to add at the population centre of a district with none."""
    method: Literal["npl", "bayes"] = "npl"
    """Nested pseudo-likelihood, or a posterior over the same likelihood."""

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        _require_densities_in_markup({"fixed_cost": self.fixed_cost, "candidate_effect": self.candidate_effect})
        if self.district is None and (self.new_entrants or reads(self.markup) & set(DENSITIES)):
            raise cm.InputError("new_entrants, hospital_density and entrant_density need districts. Add district.")
        if self.payment is not None and self.payment not in reads(self.markup) - set(DENSITIES):
            raise cm.InputError(f"payment is '{self.payment}', which `markup` does not use. Name one of its variables.")
        return self

    def features(self) -> frozenset[str]:
        if self.district is None:
            return frozenset([_ENTRY])
        return frozenset([_ENTRY, _DISTRICTS])

    def _characteristics(self) -> frozenset[str]:
        """The facility variables that the options name."""
        return (super().variables() - set(DENSITIES)).union(*self.new_entrants)

    def variables(self) -> frozenset[str]:
        if self.district:
            return self._characteristics() | {self.district}
        return self._characteristics()

    def check(self, market: cm.Market) -> None:
        from caremarket_plugins.entry.candidates import Rules

        _require_facility_variables(self._characteristics(), market)
        for rule in ("observed", "nearest"):
            if getattr(market.choice_set, rule):
                raise cm.InputError(
                    f"With [choice_set] {rule}, a patient's choice set depends on who entered, so entry_game cannot "
                    "predict a candidate's volume. Use radius_km."
                )
        rules = Rules.of(self)
        market = rules.prepare(market)
        is_candidate = rules.candidate_mask(market) & ~market.is_barred
        if not is_candidate.any():
            raise cm.InputError(f"candidates = {self.candidates!r} selects no facility. Check the expression.")
        if rules.district:
            rules.districts(market)

    def prepare(self, market: cm.Market) -> cm.Market:
        from caremarket_plugins.entry.candidates import Rules

        return Rules.of(self).prepare(market)

    def check_upstream(self, profiles: Mapping[str, cm.Profile], market: cm.Market) -> None:
        super().check_upstream(profiles, market)
        if ranks := sorted(profiles["demand"].variables & {"rank", "closest"}):
            raise cm.InputError(
                f"The demand model uses '{ranks[0]}', which depends on who entered, so entry_game cannot average "
                "over entry. Use distance."
            )

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.entry.fitting import fit_entry

        return fit_entry(self, market)


class QualityInvestment(cm.Estimator):
    """Hospitals' investment in quality, including its deterrence of entry (Liu 2018).

    Hospitals choose quality before the candidates of an `entry_game` decide on entry. Their markups and marginal costs
    are estimated from the first-order condition for quality, by two-stage least squares.
    """

    name = "quality_investment"
    offers = ("Response",)
    decides = ("how attractive hospitals make themselves",)
    quantities = (*OF_ENTRY, *OF_INVESTMENT)
    needs: ClassVar[Mapping[str, cm.Need]] = {"entry": cm.Need("Response", (_ENTRY,))}
    pools_segments = True

    entry: cm.Model
    """The entry_game model. Every facility that is not one of its candidates chooses its quality."""
    quality: str
    """The facility variable that hospitals choose: a column, or one of the Demand's inputs."""
    markup: cm.FormulaText
    """The formula of the revenue per patient. It may use hospital_density and entrant_density."""
    unit_cost: cm.ExpressionText
    """The cost of treating a patient, which sets the unit of money."""
    marginal_cost: cm.FormulaText
    """The formula of the cost of one more unit of quality, such as "1 + quality + teaching"."""

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        _require_densities_in_markup({"marginal_cost": self.marginal_cost, "unit_cost": f"I({self.unit_cost})"})
        return self

    def variables(self) -> frozenset[str]:
        return (super().variables() - set(DENSITIES)) | {self.quality}

    def check(self, market: cm.Market) -> None:
        _require_facility_variables(self.variables(), market)
        if market.table_of(self.quality) != "facilities":
            raise cm.InputError(f"quality is '{self.quality}', which is derived. Name the column that it comes from.")
        in_margin = (reads(self.markup) | reads(f"I({self.unit_cost})")) - set(DENSITIES)
        if self.quality in market.expand(in_margin):
            raise cm.InputError(f"markup and unit_cost cannot use '{self.quality}'. Its cost goes in marginal_cost.")

    def check_upstream(self, profiles: Mapping[str, cm.Profile], market: cm.Market) -> None:
        super().check_upstream(profiles, market)
        if self.quality not in profiles["entry"].variables:
            raise cm.InputError(quality_not_in_demand(self.quality))
        if reads(self.markup) & set(DENSITIES) and _DISTRICTS not in profiles["entry"].features:
            raise cm.InputError("hospital_density and entrant_density need districts. Give the entry model a district.")

    def fit(self, market: cm.Market) -> cm.Fit:
        from caremarket_plugins.entry.investment_fitting import fit_investment

        return fit_investment(self, market)

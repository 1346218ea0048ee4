"""Each check fails on an estimator that is broken in its own way."""

import itertools

import numpy as np
import pytest

import caremarket as cm
from caremarket.choice import logit
from caremarket.testing import conformance_checks

CALLS = itertools.count()


class FaultyDemand(cm.Demand):
    slope: float
    fault: str
    baggage: object = None

    def variables(self):
        return frozenset({"distance"})

    def predict(self, choices, shift):
        utility = self.slope * choices.values("distance") + shift[choices.facility]
        if self.fault == "drifts":
            utility = utility + 1e-3 * next(CALLS) * (choices.facility == 0)
        probability, surplus, _ = logit(choices, utility)
        if self.fault == "leaks" or (self.fault == "loses" and not choices.market.is_open.all()):
            probability = 0.9 * probability
        return cm.Prediction(probability, surplus * (2 if self.fault == "inflates" else 1))

    def logit_utilities(self, choices, shift):
        return shift[choices.facility] if self.fault == "pretends" else None

    def jacobian(self, choices, shift):
        return super().jacobian(choices, shift) * (1.1 if self.fault == "slopes" else 1)


class FaultyQuality(cm.Quality):
    fault: str

    def risk(self, choices):
        return np.full(choices.size, np.nan if self.fault == "no risk" else 0.1)

    def scores(self, market):
        return np.zeros(len(market.facility_ids))


class Faulty(cm.Estimator):
    name = "faulty"
    offers = ("Demand", "Quality")
    fault: str = ""

    def fit(self, market):
        choices = market.choices()
        slope = -choices.weight.sum() / (choices.chosen @ choices.values("distance"))
        slope *= {
            "order": 1 + 0.1 * market.areas["area"].tolist().index(market.patient(0).area),
            "spelling": ord(market.facility_ids[0][0]) / 72,
            "rows": len(market.patients) / 1000,
            "unseeded": 1 + 1e-9 * next(CALLS),
        }.get(self.fault, 1)
        if self.fault == "mutates":
            choices.values("distance")[0] += 1
        return cm.Fit(
            converged=self.fault != "stuck",
            estimates=cm.estimate_table("utility", ["distance"], [slope], [0.001]),
            demand=FaultyDemand(slope=slope, fault=self.fault, baggage=print if self.fault == "unsavable" else None),
            quality=FaultyQuality(fault=self.fault),
        )


FAULTS = {
    "converges": "stuck",
    "probabilities_sum_to_one": "leaks",
    "derivatives_match_finite_differences": "slopes",
    "surplus_rises_at_the_rate_of_choice": "inflates",
    "declared_utilities_give_its_choices": "pretends",
    "risks_are_finite": "no risk",
    "empty_scenario_changes_nothing": "drifts",
    "closure_conserves_patients": "loses",
    "row_order_does_not_matter": "order",
    "id_spelling_does_not_matter": "spelling",
    "counts_equal_repeated_rows": "rows",
    "seed_fixes_the_result": "unseeded",
    "survives_saving_and_loading": "unsavable",
    "inputs_are_not_mutated": "mutates",
}


@pytest.mark.parametrize("check", conformance_checks(Faulty()), ids=str)
def test_the_check_passes_a_sound_estimator_and_fails_a_broken_one(check):
    check()
    broken = conformance_checks(Faulty(fault=FAULTS[check.function.__name__]))
    with pytest.raises(AssertionError):
        next(other for other in broken if str(other) == str(check))()

"""A quantity belongs to its model."""

import numpy as np
import pytest

import caremarket as cm
from caremarket.numerics import Solution
from caremarket.quantity import fit_quantity, metric_quantity
from tests import catalogue
from tests.helpers import report_text

pytestmark = pytest.mark.usefixtures("fresh_registry")


class Scored(cm.Response):
    size: float

    def solve(self, market, baseline):
        return cm.Equilibrium(market, Solution(np.zeros(1), True, 0.0, 0))

    def measure(self, contrast):
        yield cm.Measure.total("score", self.size, 2 * self.size)


def scoring(estimator_name, quantity, size):
    class Scoring(cm.Estimator):
        name = estimator_name
        offers = ("Response",)
        needs = {"demand": cm.Need("Demand")}  # noqa: RUF012
        quantities = (quantity,)
        demand: cm.Model

        def fit(self, market):
            return cm.Fit(converged=True, response=Scored(demand=self.demand.demand, size=size))

    cm.register(Scoring)
    return Scoring


def test_two_models_use_one_name_in_two_senses(market, plain, tmp_path):
    waits = scoring("waits", cm.Quantity("score", "Length of the queue", "days", headline=True), 7.0)
    beds = scoring("beds", cm.Quantity("score", "Spare room", "beds", headline=True), 300.0)
    fits = [cm.fit(kind(demand=plain), market) for kind in (waits, beds)]
    text = report_text(tmp_path, fits, cm.simulate(market, cm.Close("H01"), fits, draws=0))
    assert "Length of the queue: up 7 days, from 7 to 14 days" in text
    assert "Spare room: up 300 beds, from 300 to 600 beds" in text


def test_margin_means_what_each_estimator_declares():
    for name in ("bargaining", "utility_competition"):
        fit = catalogue.fitted(name)
        (own,) = (quantity for quantity in type(fit._estimator).quantities if quantity.name == "margin")
        assert fit_quantity("margin", fit.profile) is own


def test_a_model_has_the_quantities_of_those_that_it_builds_on():
    inner, joint = catalogue.fitted("utility_competition"), catalogue.fitted("joint")
    assert metric_quantity("margin", joint.profile) is metric_quantity("margin", inner.profile)


def test_an_undeclared_name_with_several_meanings_gets_none_of_them(plain):
    assert fit_quantity("margin", plain.profile) == cm.Quantity("margin", "Margin")

"""The two-sample model written straight in pyblp, with its default optimiser and iteration."""

import numpy as np
import pyblp

import caremarket as cm
from caremarket_plugins.blp import TwoSample
from caremarket_plugins.blp.admission_moments import moment_covariance
from caremarket_plugins.blp.gmm import Search, evaluate
from caremarket_plugins.blp.share_inversion import KernelProblem
from caremarket_plugins.blp.specification import build_model, first_guess, units
from caremarket_plugins.blp.two_sample_fitting import choose_moments


def direct_two_sample(market: cm.Market, options: dict, fit: cm.Fit):
    """A function that estimates, from the estimator's own start, with its moments and its weights at `fit`.

    Every area must reach every facility, in every period.
    """
    pyblp.options.verbose = False
    model, _ = build_model(TwoSample(**options), market)
    choices, unit, K = model.choices, units(model), len(model.means)
    choice, start = choose_moments(model, model, Search(unit, 100), False)
    moments = choice.moments(model)
    theta = fit.estimates["estimate"].to_numpy()[: len(unit)] ** np.where(np.arange(len(unit)) < K, 1, 2)
    kernel = KernelProblem(model, moments, unit)
    covariance = moment_covariance(kernel, evaluate(kernel, first_guess(model, theta, start.delta)), False)[0]

    T, R = len(market.periods), len(model.mass)
    J, period = choices.n_facilities // T, np.repeat(np.arange(T), choices.n_rows // T)
    sizes, order = np.bincount(period, choices.weight), choices.facility.reshape(T, -1, J)[:, 0].ravel()
    ids, ones = np.repeat(np.arange(T), J), np.ones(T * J)
    products = {"market_ids": ids, "shares": market.volumes[order] / sizes[ids], "prices": ones}
    agents = {
        "market_ids": np.repeat(period, R),
        "weights": np.outer(choices.weight / sizes[period], model.mass).ravel(),
        "nodes": np.zeros(len(period) * R),
    }
    x = model.utility.matrix(choices).reshape(-1, J, len(model.utility.names))
    factors = [*np.ones((K, R)), *model.nodes.T]
    for d, column in enumerate([*model.means, *model.random]):
        agents |= {f"x{d}_{j}": np.outer(x[:, j, column], factors[d]).ravel() for j in range(J)}
    values = np.repeat(
        moments.products(moments.base(choices, slice(None))).reshape(len(covariance), T, -1, J), R, axis=2
    )
    admissions = pyblp.MicroDataset("admissions", 1, lambda t, p, a: np.ones((a.size, J)))
    micro = [
        pyblp.MicroMoment(f"{m}", mean, pyblp.MicroPart(f"{m}", admissions, lambda t, p, a, m=m: values[m, t]))
        for m, mean in enumerate(moments.means(choices, choices.chosen))
    ]
    weights = np.eye(1 + len(micro))
    weights[1:, 1:] = np.linalg.inv(covariance) / len(ids)

    def solve():
        formulations = pyblp.Formulation("0 + prices"), pyblp.Formulation("1")
        demographics = pyblp.Formulation("0 + " + " + ".join(f"x{d}_" for d in range(len(unit))))
        problem = pyblp.Problem(formulations, products | {"demand_instruments": ones}, demographics, agents)
        pi = np.concatenate([start.theta[:K], np.sqrt(start.theta[K:])])[None]
        found = problem.solve(
            np.zeros((1, 1)), pi, method="1s", micro_moments=micro, micro_sample_covariances=covariance, W=weights,
            check_optimality="gradient",
        ).pi[0]  # fmt: skip
        return np.concatenate([found[:K], np.abs(found[K:])])

    return solve

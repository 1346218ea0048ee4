"""P(j) = Σ_c π_c logit_j(x'β_c + δ), with π = softmax(0, a_2, ...), by maximum likelihood."""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy import optimize, special

import caremarket as cm
from caremarket.choice import ChoiceProblem, Utility, logit
from caremarket.numerics import invert_information, maximise_newton, normal_draws
from caremarket_latent import LatentClass


def _unpack(x: np.ndarray, classes: int, terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each class's coefficients, the classes' shares, and the free facility effects."""
    betas, odds, effects = np.split(x, [classes * terms, classes * terms + classes - 1])
    return betas.reshape(classes, terms), special.softmax(np.append(0, odds)), effects


class ClassDemand(cm.Demand):
    utility: Utility
    classes: int
    parameters: np.ndarray
    draws: np.ndarray

    def variables(self) -> frozenset[str]:
        return self.utility.variables()

    def predict(self, choices: cm.Choices, shift: np.ndarray) -> cm.Prediction:
        betas, shares, _ = _unpack(self.parameters, self.classes, len(self.utility.names))
        common = (shift + self.effects.of(choices.market) if self.effects else shift)[choices.facility]
        parts = [logit(choices, self.utility.matrix(choices) @ beta + common) for beta in betas]
        return cm.Prediction(*(sum(share * part[k] for share, part in zip(shares, parts, strict=True)) for k in (0, 1)))

    def draw(self, index: int) -> Self | None:
        if index >= len(self.draws):
            return None
        return self.replace(parameters=self.draws[index], effects=self.effects and self.effects.draw(index))


def _likelihood(x: np.ndarray, problem: ChoiceProblem, classes: int) -> tuple[float, np.ndarray]:
    choices = problem.choices
    betas, shares, effects = _unpack(x, classes, len(problem.utility.names))
    inside = np.array([logit(choices, problem.index(np.append(beta, effects))).probability for beta in betas])
    # The outside option goes after the pairs, as one more column for each row.
    p = shares[:, None] * np.maximum(np.hstack([inside, [1 - choices.sum_rows(one) for one in inside]]), 1e-300)
    counts = np.append(choices.chosen, choices.outside)
    members = counts * p / p.sum(axis=0)  # each choice's patients, shared out among the classes
    in_row = np.array([choices.sum_rows(one[: choices.size]) + one[choices.size :] for one in members])
    residual = members[:, : choices.size] - inside * in_row[:, choices.row]
    by_effect = np.bincount(choices.facility, residual.sum(axis=0), choices.n_facilities)[problem.free]
    by_class = members.sum(axis=1) - counts.sum() * shares
    return counts @ np.log(p.sum(axis=0)), np.concatenate(
        [(residual @ problem.matrix).ravel(), by_class[1:], by_effect]
    )


def fit_classes(options: LatentClass, market: cm.Market) -> cm.Fit:
    problem = ChoiceProblem.build(market, options.utility, options.outside, options.facility_effects)
    C, K, total = options.classes, len(problem.utility.names), problem.choices.weight.sum()
    unit = np.concatenate([np.tile(1 / problem.matrix.std(axis=0), C), np.ones(C - 1 + len(problem.free))])

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _likelihood(z * unit, problem, C)
        return -value / total, -gradient * unit / total

    def derivatives(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hessian = optimize.approx_fprime(x, lambda at: _likelihood(at, problem, C)[1], 1e-7 * unit)
        return _likelihood(x, problem, C)[1], -(hessian + hessian.T) / 2

    start = np.append(np.repeat(np.linspace(-1, 0, C), K), np.zeros(len(unit) - C * K))
    rough = optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x * unit
    best = maximise_newton(lambda x: _likelihood(x, problem, C)[0], derivatives, rough)
    covariance, own = invert_information(best.information), C * K + C - 1
    draws = normal_draws(best.x, covariance, options.seed)
    terms = [f"{name} (class {c})" for c in range(1, C + 1) for name in problem.utility.names]
    terms += [f"log odds of class {c}" for c in range(2, C + 1)]
    blocks = [*problem.utility.blocks * C, *["classes"] * (C - 1)]
    return cm.Fit(
        converged=best.converged,
        estimates=cm.estimate_table(blocks, terms, best.x[:own], np.sqrt(np.diag(covariance))[:own]),
        diagnostics={"patients": total, "log_likelihood": best.value},
        warnings=problem.warnings + ("No maximum was found. The data may hold fewer classes.",) * (not best.converged),
        demand=ClassDemand(
            utility=problem.utility,
            classes=C,
            parameters=best.x[:own],
            draws=draws[:, :own],
            outside=options.outside is not None,
            effects=problem.effects(best.x[own:], draws[:, own:], covariance[own:, own:]),
        ),
    )

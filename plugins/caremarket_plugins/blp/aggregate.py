"""BLP: tastes from facility shares, instruments and stated micro moments (Berry, Levinsohn and Pakes 1995, 2004).

    δ(θ) = x'γ + absorbed effects + ξ,      E[z ξ] = 0,      m(θ) = the survey's means

γ is concentrated out by 2SLS, and θ minimises ξ'Z(Z'Z)⁻¹Z'ξ / var ξ + (m - survey)' S⁻¹ (m - survey). The covariance
of θ and γ together is the GMM sandwich, robust or clustered in ξ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special

import caremarket as cm
from caremarket.numerics import Absorber, check_rank, normal_draws
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel, ShareProblem
from caremarket_plugins.blp import BLP, results
from caremarket_plugins.blp.gmm import Minimum, Problem, Search, evaluate, on_one_blas_thread
from caremarket_plugins.blp.kernel import KernelProblem
from caremarket_plugins.blp.specification import build_model, first_guess, units
from caremarket_plugins.blp.subsample import subsample
from caremarket_plugins.blp.survey import stated_moments, survey_covariance

_REMEDY = "Add instruments or micro_moments that bear on it, or remove the term."


@dataclass(frozen=True)
class LinearPart:
    """Over the facilities `known`, weighted and with the effects absorbed. `basis` is an orthonormal one of the
    instruments, and `spare` of what they span beyond the fitted values of `x`."""

    known: np.ndarray
    names: tuple[str, ...]
    x: np.ndarray
    basis: np.ndarray
    spare: np.ndarray
    root: np.ndarray
    absorb: Absorber
    clusters: np.ndarray

    @staticmethod
    def build(options: BLP, market: cm.Market) -> LinearPart:
        known = market.volumes > 0
        scope, formula = market.facility_scope(known), cm.Formula.parse(options.mean_utility)
        weights = np.ones(scope.size) if options.weights == "equal" else scope.values(options.weights)
        if (weights <= 0).any():
            raise cm.InputError(f"weights: '{options.weights}' is not positive for every facility. Use another.")
        absorb = Absorber([scope.labels(f"`{name}`") for name in options.absorb], weights)
        root, absorbed = np.sqrt(weights / weights.mean())[:, None], ["constant"] * bool(options.absorb)
        excluded = formula.instruments + cm.Formula.parse(options.instruments or "0").terms
        found = []
        for terms in (formula.terms + formula.endogenous, tuple(dict.fromkeys(formula.terms + excluded))):
            design = cm.Design.fit(terms, scope, constant=True, absorbed=absorbed)
            raw = design.matrix(scope)
            matrix = root * absorb(raw)
            why = "is explained by the absorbed effects" if absorbed else ""
            check_rank(matrix.T @ matrix, design.names, 1e-5 * ((root * raw) ** 2).sum(axis=0), why)
            found.append((design.names, matrix))
        (names, x), (_, z) = found
        if z.shape[1] < x.shape[1]:
            raise cm.InputError("mean_utility has more instrumented terms than instruments. Add instruments.")
        basis = np.linalg.qr(z)[0]
        spare = basis @ np.linalg.qr(basis.T @ x, mode="complete")[0][:, x.shape[1] :]
        cluster = options.mean_utility_cluster or ("facility" if len(market.periods) > 1 else None)
        clusters = pd.factorize(scope.labels(cluster))[0] if cluster else np.arange(scope.size)
        return LinearPart(known, names, x, basis, spare, root, absorb, clusters)

    def within(self, point: Evaluation) -> np.ndarray:
        """δ and its derivatives, as columns."""
        return self.root * self.absorb(np.column_stack([point.delta, point.delta_slopes])[self.known])

    def regress(self, y: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(self.basis.T @ self.x, self.basis.T @ y, rcond=0)[0]

    def residuals(self, point: Evaluation) -> np.ndarray:
        delta = self.within(point)[:, 0]
        return delta - self.x @ self.regress(delta)


@dataclass(frozen=True)
class Conditions:
    """The weighted errors: of the spare instruments over `scale`, the SD of ξ; and of the survey's means."""

    linear: LinearPart
    scale: float
    stated: np.ndarray
    whiten: np.ndarray

    def __call__(self, point: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        micro = self.whiten @ np.column_stack([point.moments - self.stated, point.moment_slopes])
        both = np.vstack([self.linear.spare.T @ self.linear.within(point) / self.scale, micro])
        return both[:, 0], both[:, 1:]


@on_one_blas_thread
def fit_blp(options: BLP, market: cm.Market) -> cm.Fit:
    model, warnings = build_model(options, market, options.nests)
    linear, moments = LinearPart.build(options, market), stated_moments(options, model)
    search, stated = Search(units(model), options.max_iterations), np.array([m.value for m in options.micro_moments])
    if len(model.labels) > (count := linear.spare.shape[1] + len(stated)):
        named = cm.listing(f"'{term}' ({block})" for block, term in model.labels)
        raise cm.EstimationError(
            f"The moments do not identify {named}: that is {len(model.labels)} parameter(s) for {count} spare "
            f"instrument(s) and micro moment(s). {_REMEDY}"
        )
    direct = results.suits_pyblp(model)
    sample = model if direct else subsample(model, options.variables())
    problem: Problem = ShareProblem(model, moments) if direct else KernelProblem(sample, moments, search.unit)
    point = evaluate(problem, first_guess(model, results.starting_point(model, search.unit, _signs(model, search))))

    def conditions(at: Evaluation) -> Conditions:
        root = np.linalg.cholesky(survey_covariance(options, sample, moments, at))
        return Conditions(linear, max(float(linear.residuals(at).std()), 1e-3), stated, np.linalg.inv(root))

    steps = 0
    for tolerance in (0.1, 1e-3):  # the weights depend on the estimate
        point, _, taken = search.minimise(problem, conditions(point), point, tolerance)
        steps += taken
    errors = conditions(point)
    if sample is not model:
        problem = KernelProblem(model, moments, search.unit)
        point = evaluate(problem, point)
    best = search.minimise(problem, errors, point, 1e-10)
    search.require_identified(model, errors(best.point)[1], _REMEDY)
    fit = _inference(options, model, sample, moments, search, errors, best._replace(iterations=steps + best.iterations))
    notes = () if direct else (results.reduction_note(model, sample),)
    return fit.replace(warnings=(*warnings, *fit.warnings), notes=(*fit.notes, *notes))


def _signs(model: ShareModel, search: Search) -> np.ndarray:
    """Starting coefficients: negative for a term in distance alone, and otherwise zero."""
    market, inside = model.choices.market, model.utility.inside
    start = np.zeros(len(model.means))
    for k, column in enumerate(model.means[model.means < len(inside.names)]):
        read = {name for name in market.expand(inside.variables(column)) if market.table_of(name) != "derived"}
        if read == {"distance"}:
            distance, values = model.choices.values("distance"), model.utility.matrix(model.choices)[:, column]
            start[k] = -0.5 * search.unit[k] * np.sign(values @ (distance - distance.mean()))
    return start


def _inference(
    options: BLP,
    model: ShareModel,
    sample: ShareModel,
    moments: MicroMoments,
    search: Search,
    errors: Conditions,
    best: Minimum,
) -> cm.Fit:
    linear, point, market = errors.linear, best.point, model.choices.market
    (left, slopes), within, xi = errors(point), linear.within(point), linear.residuals(point)
    count, spare, groups = len(point.theta), linear.spare.shape[1], int(linear.clusters.max()) + 1
    freedom = len(xi) - linear.absorb.rank - len(linear.names) - min(count, spare)
    if freedom < 1 or groups < 2:
        raise cm.InputError(f"{len(xi)} facility-periods are too few for these terms and effects. Simplify the model.")

    # Each estimate's error is linear in the ξs, and in the survey's weighted errors, which have unit variance.
    response = -np.linalg.pinv(slopes * search.unit) * search.unit[:, None]
    carried = np.vstack([np.eye(count), linear.regress(within[:, 1:])]) @ response
    of_xi = carried[:, :spare] @ linear.spare.T / errors.scale
    of_xi[count:] += np.linalg.pinv(linear.basis.T @ linear.x, rcond=0) @ linear.basis.T

    def clustered(loadings: np.ndarray) -> np.ndarray:
        sums = np.zeros((groups, len(loadings)))
        np.add.at(sums, linear.clusters, (loadings * xi).T)
        return sums.T @ sums * groups / (groups - 1) * (len(xi) - 1) / freedom

    shift = results.integration_error(options, sample, moments, search.unit, point, errors)
    simulation = carried @ shift
    covariance = clustered(of_xi) + carried[:, spare:] @ carried[:, spare:].T + np.outer(simulation, simulation)
    coefficients = linear.regress(within[:, 0])
    draws = normal_draws(np.concatenate([point.theta, coefficients]), covariance, options.seed)
    first = covariance[:count, :count], simulation[:count], draws[:, :count], None
    fit = results.share_fit(options, model, search.unit, best, *first)
    fit = _with_all_instruments(options).with_second_stage(fit, market)

    # The second stage has the same coefficients, but it cannot know how their errors and those of θ go together.
    assert fit.demand and fit.demand.effects and fit.demand.effects.mean_utility
    stage = fit.demand.effects.mean_utility
    order = [count + linear.names.index(name) for name in stage.design.names]
    effects = fit.demand.effects.replace(mean_utility=stage.replace(draws=draws[:, order]))
    error = np.sqrt(np.diag(covariance))[count:]
    table, half = (
        cm.estimate_table("mean_utility", linear.names, coefficients, error),
        special.stdtrit(groups - 1, 0.975),
    )
    table = table.assign(lower=coefficients - half * error, upper=coefficients + half * error)
    chain = np.concatenate([results.reporting_slopes(model, point.theta), np.ones(len(error))])

    diagnostics, warnings = fit.diagnostics | {"objective": float(left @ left)}, list(fit.warnings)
    if count:  # the second stage's tests take θ as known
        diagnostics = {name: value for name, value in diagnostics.items() if not name.startswith(("overid", "weak_iv"))}
        warnings = [text for text in warnings if "over-identification" not in text]
    if count < len(left) < groups + len(errors.stated):
        free = linalg.null_space((slopes * search.unit).T, rcond=1e-13) if count else np.eye(len(left))
        variance = linalg.block_diag(clustered(linear.spare.T / errors.scale), np.eye(len(errors.stated)))
        statistic = (free.T @ left) @ np.linalg.pinv(free.T @ variance @ free) @ (free.T @ left)
        p = diagnostics["moments_p"] = float(special.chdtrc(len(left) - count, statistic))
        warnings += [f"The moments disagree with each other (p = {p:.2g})."] * (p < 0.01 and count > 0)
    tables = {}
    if moments.names:
        spread = np.linalg.norm(np.linalg.inv(errors.whiten), axis=1)
        tables["micro_moments"] = results.moment_table(moments, errors.stated, point.moments, spread)
    return fit.replace(
        estimates=pd.concat([fit.estimates.iloc[:count], table]) if count else table,
        covariance=covariance * np.outer(chain, chain),
        demand=fit.demand.replace(effects=effects),
        diagnostics=diagnostics,
        warnings=tuple(warnings),
        tables=tables,
    )


def _with_all_instruments(options: BLP) -> BLP:
    """The options with the further instruments inside mean_utility's brackets, where they also serve 2SLS."""
    if not (options.instruments and cm.Formula.parse(options.mean_utility).endogenous):
        return options
    before, _, after = options.mean_utility.rpartition("]")
    return options.model_copy(update={"mean_utility": f"{before} + {options.instruments}]{after}"})

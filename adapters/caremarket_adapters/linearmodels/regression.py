"""One linear regression, from labelled arrays to labelled results.

linearmodels does not know of absorbed effects, so its covariance is scaled here by (n - k) / (n - k - absorbed). That
gives the standard errors of a fit with explicit dummies, except that effects nested in the clusters are not counted.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import Absorber, Clusters, check_rank, with_t_intervals
from caremarket_adapters.linearmodels.instruments import Columns, Instruments

WEAK_F = 10.0
"""The first-stage F below which instruments count as weak: Staiger and Stock's rule of thumb."""

_OVERIDENTIFICATION_LEVEL = 0.01  # the p-value of Hansen's J test below which there is a warning
# Scales for `check_rank`, below which a column's variation counts as none.
_RELEVANCE_SCALE = 1e-3  # of a unit-length term, after projection on the instruments
_WITHIN_SCALE = 1e-5  # of a column's sum of squares, after the fixed effects are absorbed


def _no_native() -> Any:
    """The `native` of a Regression that was made by hand."""
    raise cm.CannotAnswer("This regression was not fitted by linearmodels, so it has no native result.")


@dataclass(frozen=True)
class Regression:
    """The result of `regress`.

    Attributes
    ----------
    names
        The exogenous terms, and then the endogenous ones.
    coefficients, covariance
        The estimates in that order, and their robust or clustered covariance.
    residuals
        One for each observation, unweighted and net of the absorbed fixed effects.
    loading
        Terms × observations, such that `coefficients` equals `loading @ y`. It propagates an error in `y`.
    degrees_of_freedom
        Those of the t distribution: the residual degrees of freedom, or the number of clusters less one.
    diagnostics
        `observations` and the tests of the instruments, for `Fit.diagnostics`.
    warnings
        Sentences on few clusters, weak instruments or a rejected over-identification test, for `Fit.warnings`.
    native
        A function that makes linearmodels' own result, for `Fit.with_native`. Its data are net of the absorbed fixed
        effects, and its standard errors do not count their degrees of freedom.
    first_stage
        With one endogenous term, a table of the excluded instruments' first-stage coefficients. Otherwise None.
    """

    names: tuple[str, ...]
    coefficients: np.ndarray
    covariance: np.ndarray
    residuals: np.ndarray
    loading: np.ndarray
    degrees_of_freedom: int
    diagnostics: dict[str, float]
    warnings: tuple[str, ...]
    native: Callable[[], Any] = field(default=_no_native, repr=False)
    first_stage: pd.DataFrame | None = field(default=None, repr=False)

    def table(self, block: str, covariance: np.ndarray | None = None) -> pd.DataFrame:
        """The coefficients as rows for `Fit.estimates`, with 95% intervals from Student's t.

        Parameters
        ----------
        block
            The rows' value in the column `block`.
        covariance
            A covariance to use instead of the regression's own, such as one that includes an earlier stage's error.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with the columns of `estimate_table`.
        """
        error = np.sqrt(np.diag(self.covariance if covariance is None else covariance))
        return with_t_intervals(cm.estimate_table(block, self.names, self.coefficients, error), self.degrees_of_freedom)


class _Data(NamedTuple):
    """Each of `columns` but the outcome is divided by its `scale`, since linearmodels' rank checks depend on units.

    `names` and `scale` follow those columns. `root` is the root of each observation's weight.
    """

    columns: Columns
    names: list[str]
    scale: np.ndarray
    root: np.ndarray


def regress(
    y: np.ndarray,
    exogenous: Mapping[str, np.ndarray],
    endogenous: Mapping[str, np.ndarray] | None = None,
    instruments: Mapping[str, np.ndarray] | None = None,
    *,
    weights: np.ndarray | None = None,
    clusters: np.ndarray | None = None,
    absorb: Absorber | None = None,
) -> Regression:
    """Regress `y` on named columns by OLS or 2SLS, with robust or clustered standard errors.

    Parameters
    ----------
    y
        The outcome.
    exogenous, endogenous, instruments
        Columns by name. `instruments` are the excluded ones. No constant is added.
    weights
        The observations' weights.
    clusters
        Each observation's cluster. Without them, standard errors are robust to heteroskedasticity.
    absorb
        Fixed effects to absorb first. It must have been made with `weights`.

    Returns
    -------
    Regression
        With instruments, its diagnostics are `first_stage_f` (the weakest), `overidentification_p`, and for one
        endogenous term the Anderson-Rubin interval, `weak_iv_lower` and `weak_iv_upper`.

    Raises
    ------
    InputError
        If there are too few observations or instruments, or a column is collinear with the others.

    Examples
    --------
    >>> x = np.arange(5.0)
    >>> fitted = regress(np.array([1.1, 2.8, 5.0, 7.2, 8.9]), {"constant": np.ones(5), "x": x})
    >>> fitted.coefficients.round(2).tolist()
    [1.0, 2.0]
    """
    from linearmodels.iv import IV2SLS

    endogenous = endogenous or {}
    instruments = instruments or {}
    if len(instruments) < len(endogenous):
        raise cm.InputError(f"{cm.listing(endogenous)} need(s) at least {len(endogenous)} instrument(s). Add some.")
    if twice := set(endogenous) & set(exogenous):
        raise cm.InputError(f"{cm.listing(twice)} is both endogenous and exogenous. List it once.")
    names = (*exogenous, *endogenous)
    n, k = len(y), len(names)
    absorb = absorb or Absorber([])
    if n - absorb.rank - len(exogenous) - len(instruments) < 1 or not k:
        raise cm.InputError(
            f"A regression has {n} observations for {k} terms and {absorb.rank} fixed effects. Simplify it, or add "
            "data."
        )
    data = _prepare(y, [exogenous, endogenous, instruments], weights, absorb)
    groups = None if clusters is None else Clusters(clusters)
    absorbed = absorb.cost(groups)

    outcome, x, w, _ = data.columns
    design = np.hstack([x, w])
    fitted = design[:, len(exogenous) :]
    if endogenous:
        tests = Instruments(data.columns, groups, absorbed)
        fitted -= tests.first_stage_residuals()
        check_rank(design.T @ design, names, np.full(k, _RELEVANCE_SCALE), "is not moved by the instruments")
    # The first stage's fitted values, as the only instruments, give the same estimates and errors from fewer columns.
    result = _fit(IV2SLS(outcome, *(part if part.size else None for part in (x, w, fitted))), groups)

    scale = data.scale[:k]
    covariance = result.cov.to_numpy() * (n - k) / (n - k - absorbed)
    residuals = result.resids.to_numpy()
    diagnostics = {"observations": float(n)}
    freedom = n - k - absorbed if groups is None else groups.degrees_of_freedom
    warnings: list[str] = []
    first_stage = None
    if endogenous:
        strength = dict(zip(endogenous, tests.first_stage_f(), strict=True))
        diagnostics["first_stage_f"] = min(strength.values())
        if len(instruments) > len(endogenous):
            diagnostics["overidentification_p"] = tests.overidentification_p(residuals)
        if len(endogenous) == 1:
            lower, upper = tests.anderson_rubin(result.params.iloc[-1], np.sqrt(covariance[-1, -1]))
            diagnostics |= {"weak_iv_lower": lower / scale[-1], "weak_iv_upper": upper / scale[-1]}
            slopes, errors = (part * scale[-1] / data.scale[k:] for part in tests.first_stage())
            first_stage = with_t_intervals(cm.estimate_table("", list(instruments), slopes, errors), tests.freedom)
            first_stage = first_stage.drop(columns="block")
        warnings = _instrument_warnings(strength, diagnostics.get("overidentification_p", 1.0))
    if groups is not None:
        warnings += groups.warnings
    return Regression(
        names=names,
        coefficients=result.params.to_numpy() / scale,
        covariance=covariance / np.outer(scale, scale),
        residuals=residuals / data.root,
        loading=(np.linalg.inv(design.T @ design) / scale[:, None]) @ design.T * data.root,
        degrees_of_freedom=freedom,
        diagnostics=diagnostics,
        warnings=tuple(warnings),
        native=functools.partial(_native, data, groups),
        first_stage=first_stage,
    )


def _prepare(
    y: np.ndarray, blocks: list[Mapping[str, np.ndarray]], weights: np.ndarray | None, absorb: Absorber
) -> _Data:
    """Absorb, weight and scale the exogenous, endogenous and instrument `blocks`. A collinear column is an error."""
    names = [name for block in blocks for name in block]
    n_exogenous, n_terms = len(blocks[0]), len(blocks[0]) + len(blocks[1])
    root = np.ones(len(y)) if weights is None else np.sqrt(weights / weights.mean())
    data = np.column_stack([y, *(column for block in blocks for column in block.values())])
    raw = np.einsum("ij,ij,i->j", data, data, root**2)[1:]
    data = absorb(data) if absorb.rank else data.astype(float, copy=False)
    data *= root[:, None]
    gram = (data.T @ data)[1:, 1:]
    reason = "is explained by the absorbed effects" if absorb.rank else ""
    terms = np.arange(n_terms)
    all_instruments = np.r_[:n_exogenous, n_terms : len(names)]
    for used in (terms, all_instruments):
        check_rank(gram[np.ix_(used, used)], [names[j] for j in used], raw[used] * _WITHIN_SCALE, reason)
    scale = np.sqrt(np.diag(gram))
    data[:, 1:] /= scale
    return _Data(Columns(data[:, 0], *np.split(data[:, 1:], [n_exogenous, n_terms], axis=1)), names, scale, root)


def _fit(model: Any, clusters: Clusters | None) -> Any:
    if clusters is None:
        return model.fit(debiased=True, cov_type="robust")
    return model.fit(debiased=True, cov_type="clustered", clusters=clusters.codes)


def _native(data: _Data, clusters: Clusters | None) -> Any:
    """The same regression in the terms' own units and names, as linearmodels' result."""
    from linearmodels.iv import IV2SLS

    outcome, *blocks = data.columns
    table = pd.DataFrame(np.hstack(blocks) * data.scale / data.root[:, None], columns=data.names)
    spans = np.split(np.arange(len(data.names)), np.cumsum([block.shape[1] for block in blocks[:2]]))
    parts = [table.iloc[:, span] if len(span) else None for span in spans]
    try:
        return _fit(IV2SLS(pd.Series(outcome / data.root, name="outcome"), *parts, weights=data.root**2), clusters)
    except ValueError as error:
        raise cm.CannotAnswer(
            f"linearmodels cannot fit these terms in their own units. Rescale the largest. It says: {error}"
        ) from None


def _instrument_warnings(strength: Mapping[str, float], overidentification_p: float) -> list[str]:
    warnings = []
    if weak := [f"'{name}' (first-stage F = {f:.1f})" for name, f in strength.items() if f < WEAK_F]:
        warnings.append(
            f"Weak instruments for {cm.listing(weak)}: the estimate is biased and its standard error too small."
        )
    if overidentification_p < _OVERIDENTIFICATION_LEVEL:
        warnings.append(
            f"The over-identifying restrictions are rejected (p = {overidentification_p:.2g}), so some instrument may "
            "be invalid."
        )
    return warnings

"""The warnings and notes of a nested fit: on the graph, the flows, the nesting parameters and the assumptions."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import caremarket as cm
from caremarket.numerics import Clusters
from caremarket_plugins.nested.graph import Graph

if TYPE_CHECKING:
    from caremarket_plugins.nested.estimator import NestedAkm


FEW = 5  # a log share from fewer patients is noisy, and so is a fixed effect from fewer shared areas
FEW_CLUSTERS = 20  # with fewer, clustered standard errors are biased toward zero
_SPARSE = 0.25  # the fraction of small or zero flows at which their bias merits a warning


class Sparsity(NamedTuple):
    """The fraction of flows with under FEW patients, and the fraction of pairs in the choice sets with none."""

    small: float
    zero: float


class NestRange(NamedTuple):
    """The verdict on 0 <= σ₂ <= σ₁ < 1.

    If that fails there is a `warning`. If sampling error cannot explain it, a `fault` also refuses all scenarios.
    """

    warning: str = ""
    fault: str = ""


def nest_range(sigmas: np.ndarray, covariance: np.ndarray, critical: float) -> NestRange:
    """Check σ₁ and σ₂, given their covariance and the critical value of their intervals."""
    contrasts = np.array([[0.0, 1.0], [1.0, -1.0]])
    slack = contrasts @ sigmas + 1e-9
    errors = np.sqrt(np.abs(np.diag(contrasts @ covariance @ contrasts.T)))
    if slack.min() >= 0 and sigmas.max() < 1:
        return NestRange()
    stated = f"sigma1 = {sigmas[0]:.3g} and sigma2 = {sigmas[1]:.3g} violate 0 <= sigma2 <= sigma1 < 1"
    remedy = "Choose another nest, or fix sigma2."
    if sigmas.max() < 1 and (slack + critical * errors).min() >= 0:
        return NestRange(f"A nesting parameter is out of range, but within sampling error: {stated}. {remedy}")
    return NestRange(
        warning=f"A nesting parameter is out of range: {stated}, so the model is inconsistent with utility "
        f"maximisation and answers no scenario. {remedy}",
        fault=f"a nesting parameter is out of range ({stated})",
    )


def graph_warnings(graph: Graph, market: cm.Market) -> list[str]:
    """Warnings about fixed effects that are missing, not comparable, or imprecise."""

    def named(rows: np.ndarray) -> str:
        labels = zip(market.facility_ids[rows], market.facility_periods[rows], strict=True)
        return cm.listing(f"{facility} ({period})" if period else facility for facility, period in labels)

    warnings = []
    periods = market.facility_periods[graph.rows]
    if (empty := market.is_open & (market.volumes == 0)).any():
        warnings.append(
            f"No patients, and so no estimated fixed effect: {named(empty)}. The model predicts no patients there."
        )
    # The fraction breaks ties, so that each period has one largest set.
    size = pd.Series(np.bincount(graph.group)[graph.group] - graph.group / (len(graph.sets) + 1))
    if (apart := (size < size.groupby(periods).transform("max")).to_numpy()).any():
        warnings.append(
            f"The graph of areas and facilities is disconnected: {len(graph.sets)} connected sets in "
            f"{len(set(periods))} period(s). Fixed effects are comparable only within a set. Outside the largest: "
            f"{named(graph.rows[apart])}."
        )
    if (thin := (graph.weighted_degree < FEW) & ~apart).any():
        warnings.append(
            f"Fixed effects that rest on fewer than {FEW} shared areas are imprecise: {named(graph.rows[thin])}."
        )
    warnings += Clusters(graph.cluster).warnings
    return warnings


def flow_warnings(graph: Graph, by_likelihood: bool, sparsity: Sparsity, outside: bool) -> list[str]:
    """Warnings about flows that do not suit the estimation method."""
    choices = graph.choices
    small, zero = sparsity
    warnings = []
    observed = choices.market.choice_set.observed
    if by_likelihood and observed and small > _SPARSE:
        warnings.append(
            "The flows are sparse, and observed = true hides the zero flows from the likelihood, which biases it. Use "
            "radius_km or nearest under [choice_set]."
        )
    if not by_likelihood and (small > _SPARSE or zero > _SPARSE):
        remedy = 'Use method = "likelihood"'
        if observed:
            remedy += ", with a choice set that is not observed = true"
        warnings.append(
            f"The flows are sparse: {small:.0%} are under {FEW}, and {zero:.0%} of pairs in reach have none. Noisy "
            f"log shares and the omitted zero flows bias the regression. {remedy}."
        )
    if outside and (full := graph.admitted >= (1 - 1e-9) * choices.weight).any():
        consequence = "their admissions are fixed"
        if not by_likelihood:
            consequence += ", and the step across areas leaves them out"
        warnings.append(
            f"In {full.sum():,} area-period(s) the flows fill the market size, so {consequence}. Check market_size."
        )
    return warnings


def assumptions(options: NestedAkm, source: str, zero: float) -> tuple[str, ...]:
    """The fit's notes. `source` is where potential demand comes from."""
    notes = []
    if options.sigma2 is not None:
        notes.append(f"sigma2 is fixed at {options.sigma2:g}.")
    elif source:
        notes.append(
            "sigma2, and with it the scale of utility, assumes that an area's unexplained need is unrelated to its "
            "access to facilities. Fix sigma2 to drop that assumption."
        )
    if not source:
        notes.append(
            "The areas have no market_size or population, so there is no outside option and admissions are fixed. "
            f"sigma2 then only sets the scale of utility, and is {options.sigma2 or 0:g}."
        )
    if source == "population":
        how = "estimated from population"
        if options.theta is not None:
            how = f"from population, with theta fixed at {options.theta:g}"
        elif options.theta_scale != 1:
            how = f"from population, with {options.theta_scale:g} times the estimated theta"
        notes.append(
            f"Potential demand is {how}. sigma2, and so the scale of every estimate, depends on it, "
            "but the standard errors take it as known."
        )
    if options.method == "regression" and zero > 0:
        notes.append(
            f"{zero:.1%} of the pairs in reach have no flow. They are left out, and stay at zero in scenarios."
        )
    return tuple(notes)

"""The hypothetical monopolist (SSNIP) test: would a sole owner of some hospitals raise a party's price by 5%?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import caremarket as cm
from caremarket_plugins.bargaining import nash
from caremarket_plugins.bargaining.disagreement import CAPTIVE_SHARE, stakes_of
from caremarket_plugins.bargaining.equilibrium import PriceEquilibrium

_SSNIP_PERCENT = 5.0  # the agencies' usual "small but significant and non-transitory increase in price"


def _margin(text: str) -> float:
    try:
        margin = float(text)
    except ValueError:
        margin = np.nan
    if not 0 < margin < 1:
        raise cm.CannotAnswer(f"its margin is '{text}', and must be a number between 0 and 1")
    return margin


def _parties_within(contrast: cm.Contrast, members: np.ndarray, volume: np.ndarray) -> list[np.ndarray]:
    """A mask for each party with patients in the candidate market. Without a merger, every system is a party."""
    parties = []
    for merger in contrast.mergers:
        parties += [mask[: len(members)] & members for mask in merger.values()]
    if not parties:
        systems = contrast.before.market.systems
        parties = [(systems == name) & members for name in set(systems[members])]
    return [mask for mask in parties if volume[:, mask].any()]


def monopolist_test(contrast: cm.Contrast, candidate: str, margin: str | None = None) -> Iterator[cm.Measure]:
    """The largest price increase at a merging party if one firm owned the candidate market, before the scenario.

    `candidate` is an expression that selects facilities. With a `margin` the test runs on any Demand, assuming equal
    costs and equal bargaining power. Without one, it uses the calibration of `bargaining`.
    """
    state, market = contrast.before, contrast.before.market
    members = np.zeros(len(market.is_open), dtype=bool)
    members[market.is_open] = market.facility_scope(market.is_open).values(candidate) != 0
    if margin is not None:
        cases = state.choices.weight[:, None]
        stakes = stakes_of(state, cases, market.systems)
        calibration = nash.at_equal_costs(stakes, nash.EVEN_WEIGHT, _margin(margin))
    elif isinstance(equilibrium := state.equilibrium, PriceEquilibrium):
        cases = equilibrium.negotiation.contracts.cases
        stakes = equilibrium.negotiation.stakes
        calibration = equilibrium.calibration
    else:
        raise cm.CannotAnswer(
            f'it needs prices from `bargaining` alone; add a margin, as in "monopolist_test({candidate}, 0.4)"'
        )

    parties = _parties_within(contrast, members, stakes.volume)
    if not parties:
        raise cm.CannotAnswer("the candidate market contains no facility of the merging parties")

    # A system that lies partly in the candidate market is split at its boundary both before and after, so that the
    # increase reflects only the monopolisation. Negative owner codes are new firms.
    apart = stakes
    if np.isin(stakes.system[members], stakes.system[~members & market.is_open]).any():
        apart = stakes_of(state, cases, np.where(members, -1 - stakes.system, stakes.system))
    monopoly = stakes_of(state, cases, np.where(members, -1, stakes.system), apart)
    before = nash.agreed_prices(apart, calibration) * stakes.volume
    after = nash.agreed_prices(monopoly, calibration) * stakes.volume
    rise = max(100 * (after[:, mask].sum() / before[:, mask].sum() - 1) for mask in parties)

    verdict = "form" if rise >= _SSNIP_PERCENT else "are too narrow to form"
    contrast.notes.append(
        f"Under the hypothetical monopolist test, the facilities where {candidate} {verdict} a relevant market."
    )
    if monopoly.captives > stakes.captives:
        contrast.notes.append(
            "The hypothetical monopolist is some patients' only option. Their willingness to pay is capped as if its "
            f"share were {CAPTIVE_SHARE}."
        )
    yield cm.Measure.total(f"monopolist_test({candidate})", 0.0, rise)

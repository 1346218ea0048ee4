"""The hypothetical monopolist (SSNIP) test: would a sole owner of some hospitals raise a party's price by 5%?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import caremarket as cm
from caremarket.numerics import Memo
from caremarket_plugins.bargaining import caveats
from caremarket_plugins.bargaining.contracts import Contracts
from caremarket_plugins.bargaining.disagreement import stakes_of
from caremarket_plugins.bargaining.equilibrium import Negotiation, Negotiations, PriceEquilibrium, Settlement
from caremarket_plugins.bargaining.metrics import with_caveats
from caremarket_plugins.bargaining.nash import EVEN_WEIGHT

_SSNIP_PERCENT = 5.0  # the agencies' usual "small but significant and non-transitory increase in price"
_FIRST_MARGIN: Memo[str | None] = Memo()


def _margin(text: str) -> float:
    try:
        margin = float(text)
    except ValueError:
        margin = np.nan
    if not 0 < margin < 1:
        raise cm.CannotAnswer(f"its margin is '{text}', and must be a number between 0 and 1")
    return margin


def _members(market: cm.Market, candidate: str) -> np.ndarray:
    members = np.zeros(len(market.is_open), dtype=bool)
    members[market.is_open] = market.facility_scope(market.is_open).values(candidate) != 0
    return members


def _parties_within(contrast: cm.Contrast, members: np.ndarray, volume: np.ndarray) -> list[np.ndarray]:
    """A mask for each party with patients in the candidate market. Without a merger, every system is a party."""
    parties = []
    for merger in contrast.mergers:
        parties += [mask[: len(members)] & members for mask in merger.values()]
    if not parties:
        systems = contrast.before.market.systems
        parties = [(systems == name) & members for name in set(systems[members])]
    return [mask for mask in parties if volume[:, mask].any()]


def _at_equal_costs(state: cm.State, margin: float) -> Settlement:
    """The prices that one insurer would agree on with equal bargaining power, if all costs were equal."""
    cases = state.choices.weight[:, None]
    stakes = stakes_of(state, cases, state.market.systems)
    contracts = Contracts(state.choices, cases, None, None)
    negotiations = Negotiations([Negotiation(state.market, state, ("",), contracts, None, stakes)])
    calibration = negotiations.at_equal_costs(EVEN_WEIGHT, margin)
    return Settlement(negotiations, calibration, margin, negotiations.prices(calibration))


def _apart_and_together(today: Negotiations, candidate: str) -> tuple[Negotiations, Negotiations]:
    """The negotiations before and after the candidate market gets one owner.

    A system that lies partly in the candidate market is split at its boundary both times, so that the increase
    reflects only the monopolisation. Negative owner codes are new firms.
    """
    apart, together = [], []
    for negotiation in today.segments:
        market = negotiation.market
        members = _members(market, candidate)
        system = np.unique(market.systems, return_inverse=True)[1]
        if np.isin(system[members], system[~members & market.is_open]).any():
            negotiation = negotiation.with_owners(np.where(members, -1 - system, system))
        apart.append(negotiation)
        together.append(negotiation.with_owners(np.where(members, -1, system)))
    return Negotiations(apart), Negotiations(together)


def _verdict(candidate: str, rise: float, doubts: list[cm.Caveat]) -> str:
    if rise < _SSNIP_PERCENT and any(caveat.is_warning for caveat in doubts):
        return (
            f"The hypothetical monopolist test is inconclusive for the facilities where {candidate}: the increase is "
            f"under {_SSNIP_PERCENT:g}%, but there is a warning on it."
        )
    verdict = "form" if rise >= _SSNIP_PERCENT else "are too narrow to form"
    return f"Under the hypothetical monopolist test, the facilities where {candidate} {verdict} a relevant market."


def monopolist_test(contrast: cm.Contrast, candidate: str, margin: str | None = None) -> Iterator[cm.Measure]:
    """The largest price increase at a merging party if one firm owned the candidate market, before the scenario.

    `candidate` is an expression that selects facilities. With a `margin` the test runs on any Demand, assuming equal
    costs and equal bargaining power. Without one, it uses the calibration of `bargaining`.
    """
    name = f"monopolist_test({candidate})"
    if margin != _FIRST_MARGIN.get(contrast, lambda: margin, candidate):
        name = f"monopolist_test({candidate}, {margin or 'fitted margin'})"

    if margin is not None:
        today, position = _at_equal_costs(contrast.before, _margin(margin)), 0
    elif isinstance(equilibrium := contrast.before.equilibrium, PriceEquilibrium):
        today, position = equilibrium.settlement, equilibrium.position
    else:
        raise cm.CannotAnswer(
            f'it needs prices from `bargaining` alone; add a margin, as in "monopolist_test({candidate}, 0.4)"'
        )
    volume = today.negotiations.volume[position]
    parties = _parties_within(contrast, _members(contrast.before.market, candidate), volume)
    if not parties:
        raise cm.CannotAnswer("the candidate market contains no facility of the merging parties")

    apart, together = _apart_and_together(today.negotiations, candidate)
    before = apart.prices(today.calibration)[position] * volume
    after = together.prices(today.calibration)[position] * volume
    rise = max(100 * (after[:, mask].sum() / before[:, mask].sum() - 1) for mask in parties)

    monopoly = [stakes.owners == -1 for stakes in together.stakes]
    doubts = [*caveats.captives(apart, together, monopoly, "the hypothetical monopolist"), *caveats.of_the_model(today)]
    contrast.notes.append(_verdict(candidate, rise, doubts))
    assumed = caveats.assumptions(today.margin, today.calibration.weight)
    yield with_caveats(cm.Measure.total(name, 0.0, rise), [*doubts, assumed])

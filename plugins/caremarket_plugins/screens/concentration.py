"""Concentration in a market that the user defines, and the Merger Guidelines' presumption of harm."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import caremarket as cm
from caremarket_plugins.screens.structure import DefinedMarket, OwnEffect, moved


def _defined(contrast: cm.Contrast, definition: str) -> DefinedMarket:
    """Facilities and patients are in the market, or not, by what they were before the scenario."""
    market, choices = contrast.before.market, contrast.before.choices
    variables = cm.Formula.parse(f"I({definition})").variables()
    levels = {market.level(name) for name in variables}
    if levels <= {"facility"}:
        after = contrast.after.market
        members = np.nan_to_num(after.facility_scope().values_or_missing(definition)) != 0
        members[: len(market.is_open)] = np.nan_to_num(market.facility_scope().values_or_missing(definition)) != 0
        observed = market.volumes * members[: len(market.is_open)]
        return DefinedMarket(contrast, observed, moved(contrast, np.ones(choices.n_rows)) * members)
    if levels == {"row"}:
        apart = market.choices(variables)
        observed = np.bincount(apart.facility, apart.chosen * (apart.values(definition) != 0), apart.n_facilities)
        return DefinedMarket(contrast, observed, moved(contrast, choices.row_means(f"({definition}) != 0")))
    raise cm.CannotAnswer(
        "a market is a set of facilities, or a set of patients or areas; use only one kind of variable"
    )


def market_hhi(contrast: cm.Contrast, definition: str) -> Iterator[cm.Measure]:
    """The HHI and the systems' shares in a defined market, and whether any merger is presumed harmful there.

    `definition` selects either facilities, with all their patients, or patients or areas, wherever they are admitted.
    """
    market, mergers = _defined(contrast, definition), contrast.mergers
    yield market.hhi(f"market_hhi({definition})", mergers)
    yield market.shares(definition)
    if not mergers:
        return
    yield market.parties_share(f"market_share({definition})", mergers)

    verdicts = [OwnEffect.of(merger.values(), market.before).is_presumed_harmful for merger in mergers]
    yield cm.Measure.total(f"presumed_harm({definition})", 0.0, float(any(verdicts)))
    for merger, is_presumed in zip(mergers, verdicts, strict=True):
        subject = "the merger" if len(mergers) == 1 else f"the merger of {cm.listing(merger)}"
        verdict = "exceeds" if is_presumed else "does not exceed"
        contrast.notes.append(
            f"In the market where {definition}, {subject} {verdict} the thresholds at which the 2023 US Merger "
            "Guidelines presume harm."
        )

"""The game's comparative statics at the observed utilities, and whether those are a stable equilibrium."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from caremarket_plugins.competition.game import Game, Point, captive_warning, not_a_maximum

_LEAST_LISTED = 1e-3  # pairs with smaller slopes are left out of the table, which would otherwise have J² rows


class Statics(NamedTuple):
    """The comparative statics. The arrays have the facilities of all periods, one period after another.

    `saddles` names, by period, the facilities whose second-order condition fails.
    """

    semi_elasticity: np.ndarray
    transmission: np.ndarray
    tables: dict[str, pd.DataFrame]
    diagnostics: dict[str, float]
    warnings: list[str]
    saddles: dict[str, tuple[str, ...]]


def comparative_statics(games: Mapping[str, Game]) -> Statics:
    """The comparative statics of each period's game. They depend on the Demand alone, not on the supply equation."""
    warnings = []
    saddles = {}
    for period, game in games.items():
        point = game.start
        prefix = f"In {period}: " if period else ""
        if not point.is_maximum.all():
            saddles[period] = tuple(game.ids[~point.is_maximum])
            warnings.append(prefix + not_a_maximum(game.ids[~point.is_maximum]))
        if not point.is_stable:
            warnings.append(
                f"{prefix}The equilibrium is unstable: the reaction slopes have a spectral radius of "
                f"{point.spectral_radius:.3g}, so there may be others."
            )
    points = [game.start for game in games.values()]
    stability = pd.DataFrame([_stability(period, game.start) for period, game in games.items()])
    pairs = pd.concat([_pairs(period, game) for period, game in games.items()], ignore_index=True)
    worst_period = {
        "second_order_share": stability["second_order_share"].min(),
        "diagonal_dominance_share": stability["diagonal_dominance_share"].min(),
        "spectral_radius": stability["spectral_radius"].max(),
        "reaction_slope_max": stability["reaction_slope_max"].max(),
    }
    return Statics(
        semi_elasticity=np.concatenate([np.diag(point.slopes) / point.volumes for point in points]),
        transmission=np.concatenate([point.transmission for point in points]),
        tables={"stability": stability, "reactions": pairs},
        diagnostics=worst_period,
        warnings=warnings + captive_warning(points[-1].game),
        saddles=saddles,
    )


def _stability(period: str, point: Point) -> dict[str, Any]:
    """One period's row of the table `stability`."""
    own = np.diag(point.incentives)
    return {
        "period": period,
        "second_order_share": point.is_maximum.mean(),
        "diagonal_dominance_share": np.mean(2 * own > np.abs(point.incentives).sum(axis=1)),
        "spectral_radius": point.spectral_radius,
        "reaction_slope_max": point.reactions.max(),
    }


def _pairs(period: str, game: Game) -> pd.DataFrame:
    """The reaction slopes ρ, and (I - ρ)⁻¹, which sums all rounds of best responses."""
    reactions = game.start.reactions
    leontief = np.linalg.inv(np.eye(game.size) - reactions)
    j, k = np.nonzero((np.abs(leontief) >= _LEAST_LISTED) | (np.abs(reactions) >= _LEAST_LISTED))
    keys = {"period": period, "facility": game.ids[j], "rival": game.ids[k]}
    return pd.DataFrame(keys | {"reaction_slope": reactions[j, k], "leontief": leontief[j, k]})

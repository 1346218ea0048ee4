"""The first stages that models on one market share."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import caremarket as cm
from caremarket.numerics import Memo

_FIRST_STAGES: Memo[dict[Hashable, cm.Fit]] = Memo()
_KEPT_PER_MARKET = 3  # enough for a study to vary the second stage of a few models, without holding on to every fit


def shared_first_stage(market: cm.Market, key: Hashable, make: Callable[[], cm.Fit]) -> cm.Fit:
    """The first stage kept under `key`, fitted by `make` if there is none. The oldest is dropped to make room."""
    kept = _FIRST_STAGES.get(market, dict)
    if key not in kept:
        kept[key] = make()
        if len(kept) > _KEPT_PER_MARKET:
            del kept[next(iter(kept))]
    return kept[key]

"""The labelled tables that a Fit holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from caremarket.market.market import Market

NUMBERS = ["estimate", "std_error", "lower", "upper"]
ESTIMATES = ["block", "term", *NUMBERS]
FACILITIES = ["quantity", "facility", "period", *NUMBERS]
Z95 = 1.959963984540054


def _numbers(estimate: Any, std_error: Any, draws: np.ndarray | None) -> dict[str, np.ndarray]:
    if draws is not None and len(draws) > 1:
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        estimate, std_error = draws.mean(axis=0) if estimate is None else estimate, draws.std(axis=0, ddof=1)
    else:
        estimate = np.atleast_1d(np.asarray(estimate, dtype=float))
        std_error = np.broadcast_to(np.asarray(np.nan if std_error is None else std_error, dtype=float), estimate.shape)
        lower, upper = estimate - Z95 * std_error, estimate + Z95 * std_error
    return dict(zip(NUMBERS, (np.array(x, dtype=float) for x in (estimate, std_error, lower, upper)), strict=True))


def estimate_table(
    block: str | Sequence[str],
    terms: Sequence[str],
    estimate: Any = None,
    std_error: Any = None,
    draws: np.ndarray | None = None,
) -> pd.DataFrame:
    """Rows for `Fit.estimates`, with 95% intervals from standard errors or from draws (one in each row)."""
    blocks = [block] * len(terms) if isinstance(block, str) else list(block)
    return pd.DataFrame({"block": blocks, "term": list(terms), **_numbers(estimate, std_error, draws)})


def facility_table(
    quantity: str,
    market: Market,
    rows: np.ndarray,
    estimate: Any = None,
    std_error: Any = None,
    draws: np.ndarray | None = None,
) -> pd.DataFrame:
    """Rows for `Fit.facilities`. `rows` is a mask or an index of the market's facilities, and the values follow it."""
    keys = {"quantity": quantity, "facility": market.facility_ids[rows], "period": market.facility_periods[rows]}
    return pd.DataFrame(keys | _numbers(estimate, std_error, draws))


def stack(tables: Sequence[pd.DataFrame], columns: Sequence[str] = ()) -> pd.DataFrame:
    """The tables under each other, with `columns` first and always there."""
    filled = [table for table in tables if len(table)]
    table = pd.concat(filled, ignore_index=True) if filled else pd.DataFrame(columns=list(columns))
    return table.reindex(columns=[*columns, *(name for name in table if name not in columns)])

"""The inputs to one market's negotiations, and the prices that result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import caremarket as cm
from caremarket_plugins.bargaining.contracts import Contracts
from caremarket_plugins.bargaining.disagreement import Stakes
from caremarket_plugins.bargaining.nash import Calibration


class Negotiation(NamedTuple):
    """One market's observed contracts, and what each side would lose if a negotiation failed."""

    market: cm.Market
    contracts: Contracts
    stakes: Stakes


@dataclass(frozen=True, kw_only=True)
class PriceEquilibrium(cm.Equilibrium):
    """The Nash-in-Nash equilibrium. `price` is insurers × facilities."""

    negotiation: Negotiation
    calibration: Calibration
    price: np.ndarray

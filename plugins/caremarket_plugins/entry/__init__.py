"""Entry of surgery centres and hospitals' investment in quality, after Liu (2018).

The model and its symbols are in docs/methods/entry.md. A good order in which to read the modules:

estimator             the two estimators and their options
candidates            the potential entrants; `districts` locates facilities, and adds further candidates
game_data             one period's players, and the terms of their profits
game                  the entry equilibrium; `fixed_effects` covers candidates whose fixed effect is unobserved
likelihood            the likelihood of entry at given beliefs; `npl` iterates on it, with `npl_errors`
fitting               the fit of `entry_game`, with `entry_results`
response              the entry equilibrium in a scenario, with `metrics`
returns               a hospital's marginal return on quality, including the response of entry
investment_fitting    the fit of `quality_investment`, with `investment_regression` and `investment_results`
investment_response   the equilibrium of both stages in a scenario
"""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.entry.estimator import EntryGame, QualityInvestment

__all__ = ["EntryGame", "QualityInvestment"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [EntryGame, QualityInvestment]

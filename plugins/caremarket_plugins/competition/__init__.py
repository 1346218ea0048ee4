"""Quality competition at regulated prices: the competition in utility of Choné and Wilner (2019).

The model and its symbols are in docs/methods/competition.md. A good order in which to read the modules:

estimator             the options
game                  one period's first-order conditions, and their solution
fitting               the supply equation
comparative_statics   reaction slopes and stability at the observed utilities; `reactions` gives their distribution
decomposition         the change between two periods, split into its causes
response              the equilibrium in a scenario, with its results in `metrics`
"""

from __future__ import annotations

import caremarket as cm
from caremarket_plugins.competition.estimator import UtilityCompetition

__all__ = ["UtilityCompetition"]


@cm.hookimpl
def caremarket_estimators() -> list[type[cm.Estimator]]:
    return [UtilityCompetition]

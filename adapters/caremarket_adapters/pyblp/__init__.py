"""Share inversion, micro moments, GMM and its standard errors, through pyblp's public interface.

Describe the model with `ShareModel`, `MicroMoments` and `LinearModel`. A `ShareProblem` then evaluates it at given
parameters, or minimises a GMM `Objective`. Both give an `Evaluation`.
"""

from caremarket_adapters.pyblp.model import Evaluation, LinearModel, MicroMoments, ShareModel, invert_shares
from caremarket_adapters.pyblp.problem import Objective, ShareProblem

__all__ = ["Evaluation", "LinearModel", "MicroMoments", "Objective", "ShareModel", "ShareProblem", "invert_shares"]

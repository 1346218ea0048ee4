"""Share inversion, micro moments and their exact derivatives, through pyblp's public interface."""

from caremarket_adapters.pyblp.model import Evaluation, MicroMoments, ShareModel, invert_shares
from caremarket_adapters.pyblp.problem import ShareProblem, memory_needed

__all__ = ["Evaluation", "MicroMoments", "ShareModel", "ShareProblem", "invert_shares", "memory_needed"]

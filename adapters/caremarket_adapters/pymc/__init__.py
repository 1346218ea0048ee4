"""NUTS through PyMC on any log-density with a gradient, and sampling until ArviZ's diagnostics are met."""

from caremarket_adapters.pymc.convergence import Chains, Sampler, effective_size, sample
from caremarket_adapters.pymc.nuts import Nuts

__all__ = ["Chains", "Nuts", "Sampler", "effective_size", "sample"]

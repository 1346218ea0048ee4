"""Markov chain Monte Carlo through PyMC, on any log-density with a gradient, until the chains converge."""

from caremarket_adapters.pymc.convergence import Batch, Chains, Sampler, sample
from caremarket_adapters.pymc.nuts import Nuts

__all__ = ["Batch", "Chains", "Nuts", "Sampler", "sample"]

"""Discrete choice for authors of estimators: probability kernels, a checked choice problem, and the logit."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""PyMC, PyTensor and ArviZ, imported without a word on the terminal and without needing a writable home folder."""

from __future__ import annotations

import atexit
import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def _importing() -> Iterator[None]:
    """On import they make cache folders, and warn of a missing C compiler, which nothing here needs."""
    before, silenced = dict(os.environ), logging.root.manager.disable
    moved = {}
    if not os.access(os.path.expanduser("~"), os.W_OK):
        folder = tempfile.mkdtemp(prefix="caremarket-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        flags = f"base_compiledir={folder},{before.get('PYTENSOR_FLAGS', '')}"
        moved = {"PYTENSOR_FLAGS": flags, "XDG_CACHE_HOME": before.get("XDG_CACHE_HOME", folder)}
    os.environ.update(moved)
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(silenced)
        for name in moved:
            del os.environ[name]
        os.environ.update({name: before[name] for name in moved if name in before})


with _importing():
    import arviz
    import pymc
    import pytensor
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

__all__ = ["QuadPotentialDiag", "arviz", "pymc", "pytensor"]

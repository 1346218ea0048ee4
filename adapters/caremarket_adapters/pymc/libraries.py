"""PyMC, PyTensor and ArviZ, imported silently and without needing a writable home folder."""

from __future__ import annotations

import atexit
import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def silence() -> Iterator[None]:
    """Suppress the libraries' logs and warnings. Those that matter are repeated in a fit's own warnings."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


@contextmanager
def _importing() -> Iterator[None]:
    """A context for the imports, which make cache folders and warn of a missing C compiler that is not needed."""
    before = dict(os.environ)
    moved = {}
    if not os.access(os.path.expanduser("~"), os.W_OK):
        folder = tempfile.mkdtemp(prefix="caremarket-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        flags = f"base_compiledir={folder},{before.get('PYTENSOR_FLAGS', '')}"
        moved = {"PYTENSOR_FLAGS": flags, "XDG_CACHE_HOME": before.get("XDG_CACHE_HOME", folder)}
    os.environ.update(moved)
    try:
        with silence():
            yield
    finally:
        for name in moved:
            del os.environ[name]
        os.environ.update({name: before[name] for name in moved if name in before})


with _importing():
    import arviz
    import pymc
    import pytensor
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

__all__ = ["QuadPotentialDiag", "arviz", "inference_data", "pymc", "pytensor", "silence"]


def inference_data(groups: dict[str, Any], **labels: Any) -> Any:
    """`arviz.from_dict`, which takes its groups as keywords before ArviZ 1 and as one mapping since."""
    with silence():
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

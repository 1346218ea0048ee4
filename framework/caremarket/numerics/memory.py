"""Refusing a job that would not fit, before it starts."""

from __future__ import annotations

import os
from pathlib import Path

import psutil

from caremarket.errors import InputError

LIMIT = "CAREMARKET_MEMORY_GIB"


def memory_limit() -> float:
    """The bytes that a job may use: CAREMARKET_MEMORY_GIB, or else what the machine or its container has."""
    if os.environ.get(LIMIT):
        try:
            return float(os.environ[LIMIT]) * 2**30
        except ValueError:
            raise InputError(f"{LIMIT} is '{os.environ[LIMIT]}'. Set it to a number of GiB, or unset it.") from None
    limit = float(psutil.virtual_memory().total)
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        limit = min(limit, float(text))
    return 0.85 * limit


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise an InputError if `size` bytes are more than a job may use."""
    if size > memory_limit():
        raise InputError(
            f"{what} would need about {size / 2**30:,.3g} GiB of memory, and {memory_limit() / 2**30:,.3g} GiB may be "
            f"used. {remedy} ({LIMIT} sets the limit.)"
        )

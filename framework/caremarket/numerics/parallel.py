"""Independent tasks on local processes or on a Dask cluster, with the same results on any number of them."""

from __future__ import annotations

import importlib
import io
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeVar

import cloudpickle
import joblib
import psutil
from threadpoolctl import threadpool_limits

from caremarket.disclosure import suppressing, threshold
from caremarket.errors import CaremarketError, InputError
from caremarket.numerics.dask_cluster import Cluster
from caremarket.numerics.memory import memory_limit
from caremarket.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS = 1024
_LARGE_ITEM = 10_000  # bytes
_WORTH_WORKERS = 12.0  # seconds of work left; starting processes and sending them the data costs a few


@dataclass(frozen=True)
class _Plan:
    count: int | None = None
    cluster: Cluster | None = None


_plan: ContextVar[_Plan | None] = ContextVar("plan", default=None)


@contextmanager
def workers(count: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run the parallel work inside on `count` local processes, or on the Dask cluster at `scheduler`.

    With neither, all the cores are used, but only for work that is long enough to gain from them. Results are the
    same on any number.

    Examples
    --------
    >>> with workers(1):
    ...     parallel_map(abs, [-1, 2], "Sizes")
    [1, 2]
    """
    if count is not None and not 1 <= count <= _MOST_WORKERS:
        raise InputError(f"The number of workers is {count}. Give 1 to {_MOST_WORKERS}.")
    cluster = Cluster(scheduler) if scheduler else None
    token = _plan.set(_Plan(count, cluster))
    try:
        yield
    finally:
        _plan.reset(token)
        if cluster:
            cluster.close()


def _run(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with workers(1), threadpool_limits(1, "blas"):  # sums inside BLAS depend on its number of threads
        return [function(item) for item in items]


class _Pickler(cloudpickle.Pickler):
    """A script's functions travel with their globals. A lazily loaded module among them, such as `cm`, goes by name."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType) and type(value) is not ModuleType:
            return importlib.import_module, (value.__name__,)
        return super().reducer_override(value)


def _pack(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


def _run_packed(task: bytes, items: bytes) -> bytes:
    function, suppress_below = cloudpickle.loads(task)
    with suppressing(suppress_below):
        return cloudpickle.dumps(_run(function, cloudpickle.loads(items)))


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item], description: str) -> list[Result]:
    """`[function(item) for item in items]`, in parallel.

    Every worker gets the function, and only its own items. Take all randomness from the item, such as a seed.
    """
    waiting = list(items)
    plan = _plan.get() or _Plan()
    count = plan.count or joblib.cpu_count()
    results: list[Result] = []
    with progress(description, len(waiting)) as advance:
        if plan.cluster is None and (plan.count in (None, 1) or len(waiting) == 1):
            results = _begin_here(function, waiting, count > 1, advance)
            waiting = waiting[len(results) :]
            copies_that_fit = int(memory_limit() // psutil.Process().memory_info().rss) - 1
            count = min(count, max(1, copies_that_fit))
        if waiting:
            for packed in _scatter(_pack((function, threshold.get())), waiting, count, plan.cluster, description):
                batch = cloudpickle.loads(packed)
                results += batch
                advance(len(batch))
    return results


def _begin_here(
    function: Callable[[Item], Result], items: list[Item], can_share: bool, advance: Callable[[float], None]
) -> list[Result]:
    """Work in this process, until the first tasks show that the rest are worth starting others for."""
    results: list[Result] = []
    fastest = float("inf")
    with workers(1), threadpool_limits(1, "blas"):
        for item in items:
            began = time.perf_counter()
            results.append(function(item))
            advance(1)
            fastest = min(fastest, time.perf_counter() - began)
            left = len(items) - len(results)
            is_measured = len(results) > 1 or fastest > _WORTH_WORKERS  # the first task may have compiled
            if can_share and is_measured and left > 1 and fastest * left > _WORTH_WORKERS:
                break
    return results


def _scatter(task: bytes, items: list[Any], count: int, cluster: Cluster | None, description: str) -> Iterator[bytes]:
    """Batches are packed only as they are sent. Large items, such as segments, each travel alone."""
    if cluster is not None:
        count = cluster.threads()
    size = -(-len(items) // (4 * count)) if len(_pack(items[0])) < _LARGE_ITEM else 1
    batches = (_pack(items[start : start + size]) for start in range(0, len(items), size))
    if cluster is not None:
        yield from cluster.map(_run_packed, task, batches, description)
        return
    try:
        pool = joblib.Parallel(count, return_as="generator", max_nbytes=None)
        yield from pool(joblib.delayed(_run_packed)(task, batch) for batch in batches)
    except BrokenExecutor:
        raise CaremarketError(
            f"A worker process died during '{description}', most often for lack of memory. Run with fewer workers, "
            "such as --workers 1."
        ) from None

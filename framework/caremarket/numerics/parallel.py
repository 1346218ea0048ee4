"""Independent tasks on local processes or on a Dask cluster, with the same results on any number of them."""

from __future__ import annotations

import importlib
import io
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeVar

import cloudpickle
import joblib
import psutil
from threadpoolctl import threadpool_limits

from caremarket.errors import InputError
from caremarket.numerics.memory import memory_limit
from caremarket.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_WORKERS = 12.0  # seconds of work left; starting processes and sending them the data costs a few


@dataclass(frozen=True)
class _Plan:
    count: int | None = None
    client: Any = None


_plan: ContextVar[_Plan | None] = ContextVar("plan", default=None)


@contextmanager
def workers(count: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run the parallel work inside on `count` local processes, or on the Dask cluster at `scheduler`.

    With neither, all the cores are used, but only for work that is long enough to gain from them.
    """
    if count is not None and count < 1:
        raise InputError(f"The number of workers is {count}. Give 1 or more.")
    client = _connect(scheduler) if scheduler else None
    token = _plan.set(_Plan(count, client))
    try:
        yield
    finally:
        _plan.reset(token)
        if client:
            client.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install caremarket with its 'cluster' extra.") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    try:
        client.wait_for_workers(1, timeout=120)
    except TimeoutError:
        client.close()
        raise InputError(f"The scheduler at {address} has no workers. Start one with `dask worker`.") from None
    return client


def _run(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with workers(1), threadpool_limits(1, "blas"):  # sums inside BLAS depend on its number of threads
        return [function(item) for item in items]


class _Pickler(cloudpickle.Pickler):
    """A script's functions travel with their globals. A lazily loaded module among them, such as `cm`, goes by name."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType) and type(value) is not ModuleType:
            return importlib.import_module, (value.__name__,)
        return super().reducer_override(value)


def _pack(function: Callable[..., Any]) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(function)
    return buffer.getvalue()


def _run_packed(packed: bytes, items: Sequence[Any]) -> bytes:
    return cloudpickle.dumps(_run(cloudpickle.loads(packed), items))


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item], description: str) -> list[Result]:
    """`[function(item) for item in items]`, in parallel. Take all randomness from the item, such as a seed."""
    waiting, plan = list(items), _plan.get() or _Plan()
    count = plan.count or joblib.cpu_count()
    results: list[Result] = []
    with progress(description, len(waiting)) as advance:
        if plan.client is None and (plan.count in (None, 1) or len(waiting) == 1):
            with workers(1), threadpool_limits(1, "blas"):
                fastest = float("inf")
                while waiting:
                    began = time.perf_counter()
                    results.append(function(waiting.pop(0)))
                    advance(1)
                    fastest = min(fastest, time.perf_counter() - began)
                    settled = len(results) > 1 or fastest > _WORTH_WORKERS  # the first task may have compiled
                    if count > 1 and settled and len(waiting) > 1 and fastest * len(waiting) > _WORTH_WORKERS:
                        break
            count = min(
                count, max(1, int(memory_limit() // psutil.Process().memory_info().rss) - 1)
            )  # each holds a copy
        if waiting:
            for packed in _scatter(_pack(function), waiting, count, plan.client):
                batch = cloudpickle.loads(packed)
                results += batch
                advance(len(batch))
    return results


def _scatter(packed: bytes, items: list[Any], count: int, client: Any) -> Iterable[bytes]:
    if client is not None:
        count = max(sum(client.nthreads().values()), 1)
    size = -(-len(items) // (4 * count))
    batches = [items[start : start + size] for start in range(0, len(items), size)]
    if client is None:
        pool = joblib.Parallel(count, return_as="generator", max_nbytes=None)
        return pool(joblib.delayed(_run_packed)(packed, batch) for batch in batches)
    # The function travels as a task, not as scattered data, so that the scheduler can make it again if a worker dies.
    shared = client.submit(bytes, packed, pure=False)
    futures = [client.submit(_run_packed, shared, batch, pure=False) for batch in batches]
    return (future.result() for future in futures)

"""Tasks on a Dask cluster. Waiting for one always ends: in its result, or in an error that says what was lost."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from caremarket.errors import CaremarketError, InputError

_SECONDS_TO_CONNECT = 15
_SECONDS_FOR_A_FIRST_WORKER = 120
_SECONDS_WITHOUT_WORKERS = 30  # long enough for Dask to restart one that died
_SECONDS_BETWEEN_LOOKS = 1


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("A scheduler needs Dask. Install caremarket with its 'cluster' extra.") from None
        self.address = address
        self._empty_since: float | None = None
        try:
            self._client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
        try:
            self._client.wait_for_workers(1, timeout=_SECONDS_FOR_A_FIRST_WORKER)
        except TimeoutError:
            self.close()
            raise InputError(f"The scheduler at {address} has no workers. Start one with `dask worker`.") from None

    def close(self) -> None:
        self._client.close()

    def _lost(self) -> CaremarketError:
        return CaremarketError(f"The Dask scheduler at {self.address} no longer answers. Start it, and run again.")

    def _threads(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except (OSError, AttributeError, RuntimeError):  # a client that has given up has no scheduler
            raise self._lost() from None

    def threads(self) -> int:
        return max(self._threads(), 1)

    def map(
        self, function: Callable[[bytes, bytes], bytes], task: bytes, batches: Iterable[bytes], description: str
    ) -> Iterator[bytes]:
        """The results in order. Only a few batches are on the cluster at once, so it never holds all the data."""
        most = 2 * self.threads()
        # The task travels as a result, not as scattered data, so that the scheduler can make it again if a worker dies.
        shared = self._client.submit(bytes, task, pure=False)
        running: deque[Any] = deque()
        try:
            for batch in batches:
                running.append(self._client.submit(function, shared, batch, pure=False))
                if len(running) > most:
                    yield self._result(running.popleft(), description)
            while running:
                yield self._result(running.popleft(), description)
        finally:
            for future in (*running, shared):
                future.release()

    def _result(self, future: Any, description: str) -> bytes:
        from distributed import KilledWorker

        try:
            while not future.done():
                self._require_workers(description)
                try:
                    future.exception(timeout=_SECONDS_BETWEEN_LOOKS)
                except TimeoutError:
                    continue
            return future.result()
        except KilledWorker:
            raise CaremarketError(
                f"A task of '{description}' killed every worker that tried it, most often for lack of memory. Give "
                "each worker more, or split the study into smaller segments."
            ) from None
        except CancelledError:
            raise self._lost() from None
        finally:
            future.release()

    def _require_workers(self, description: str) -> None:
        if self._threads():
            self._empty_since = None
            return
        self._empty_since = self._empty_since or time.monotonic()
        if time.monotonic() - self._empty_since > _SECONDS_WITHOUT_WORKERS:
            raise CaremarketError(
                f"The cluster at {self.address} has no workers left during '{description}'. They may have died for "
                "lack of memory. Start new ones, and run again; finished fits are saved."
            )

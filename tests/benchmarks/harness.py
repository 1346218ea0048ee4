"""Runs each contender of a benchmark in a process of its own, so that peak memory is its own too."""

import multiprocessing
import platform
import resource
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import joblib
import psutil
from joblib.externals.loky import get_reusable_executor


@contextmanager
def timed(result, key="seconds"):
    began = time.perf_counter()
    yield
    result[key] = time.perf_counter() - began


def _peak_gib():
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's memory at the fork
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def _with_peak(function, arguments):
    """The larger of this process's own peak, and what it and its workers held at once when sampled."""
    together, me = [0.0], psutil.Process()

    def watch():
        while True:
            with suppress(psutil.Error):
                workers = me.children(recursive=True)
                together[0] = max(together[0], sum(p.memory_info().rss for p in [me, *workers]) / 2**30)
            time.sleep(0.25)

    threading.Thread(target=watch, daemon=True).start()
    result = {**function(*arguments), "peak_gib": max(_peak_gib(), together[0])}
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)  # or this process would wait for them to time out
    return result


def measure(label, function, *arguments):
    """Call a module-level function that returns a dict, add `peak_gib`, print the dict and return it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = pool.submit(_with_peak, function, arguments).result()
    shown = ", ".join(
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in result.items()
    )
    print(f"{label}: {shown}", flush=True)
    return result


def machine():
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {joblib.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}")

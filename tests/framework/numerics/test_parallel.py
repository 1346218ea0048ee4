import os
import signal
import subprocess
import sys
import time

import pytest

import caremarket as cm
from caremarket.numerics import parallel_map
from tests.helpers import CLOSURE, LOGIT, write_study


def tables(folder):
    return {path.name: path.read_bytes() for path in (folder / "tables").iterdir()}


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path, f"{LOGIT}{CLOSURE}[compare]\nfolds = 2\n")


def test_results_are_identical_for_any_number_of_workers(study, tmp_path):
    for count in (1, 2):
        with cm.workers(count):
            cm.run(study, tmp_path / str(count))
            assert (os.getpid() in parallel_map(lambda _: os.getpid(), range(4), "")) == (count == 1)
    assert tables(tmp_path / "1") == tables(tmp_path / "2")


def test_a_scripts_own_function_reaches_the_workers(tmp_path):
    script = "import caremarket as cm\nfrom caremarket.numerics import parallel_map\nwith cm.workers(2):\n"
    (tmp_path / "script.py").write_text(script + "    print(parallel_map(lambda k: cm.listing([k, k]), range(2), ''))")
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True).strip() == "['0, 0', '1, 1']"


@pytest.mark.slow
def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(study, tmp_path):
    from distributed import Client, LocalCluster

    cm.run(study, tmp_path / "local")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        victim, marker = min(client.run(os.getpid).values()), tmp_path / "killed"

        def task(k):
            if os.getpid() == victim:
                marker.touch()
                os.kill(victim, signal.SIGKILL)
            time.sleep(0.2)
            return k * k

        with cm.workers(scheduler=cluster.scheduler_address):
            assert parallel_map(task, range(16), "") == [k * k for k in range(16)]
            assert marker.exists()
            cm.run(study, tmp_path / "cluster")
    assert tables(tmp_path / "local") == tables(tmp_path / "cluster")


def test_a_local_worker_that_dies_is_a_clear_error():
    with cm.workers(2), pytest.raises(cm.CaremarketError, match="memory"):
        parallel_map(lambda _: os.kill(os.getpid(), signal.SIGKILL), range(4), "Dying")


@pytest.mark.slow
@pytest.mark.parametrize(("restarts", "cause"), [(True, "killed every worker"), (False, "no workers left")])
def test_waiting_on_a_cluster_always_ends(restarts, cause, monkeypatch):
    import dask
    from distributed import LocalCluster

    if not restarts:
        monkeypatch.setattr("caremarket.numerics.dask_cluster._SECONDS_WITHOUT_WORKERS", 1)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(**options) as cluster,
        cm.workers(scheduler=cluster.scheduler_address),
    ):
        assert parallel_map(abs, [-1, -2], "") == [1, 2]
        if not restarts:
            cluster.scale(0)
            while cluster.scheduler.workers:
                time.sleep(0.1)
        with pytest.raises(cm.CaremarketError, match=cause):
            parallel_map(lambda _: os.kill(os.getpid(), signal.SIGKILL), range(2), "Dying")

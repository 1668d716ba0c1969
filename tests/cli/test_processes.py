import logging
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster, get_client

from gridemos import open_result, write
from gridemos.cli import monitoring
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.datasets import synthetic_stations


def test_workers_give_the_same_numbers_and_say_a_warning_once(command):
    rain, gauge = synthetic_stations(quantity="rain", stations=4, days=20, leads=[6, 12, 18, 24])
    write(rain.copy(data=rain.cumsum("forecast_period").values), "fc.nc")
    write(gauge, "obs.nc")
    job = "calibrate fc.nc --obs obs.nc --model csg0 --window 15 --pooling regional --quiet"
    said = command(f"{job} -o threads.nc").err
    assert said.count("\n") == said.count("apply --deaccumulate") == 1
    words = f"-m gridemos {job} -o workers.zarr --workers 1 --memory-limit 2GB"
    done = subprocess.run([sys.executable, *words.split()], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, said)
    assert "cells" in done.stdout
    assert open_result("threads.nc").equals(open_result("workers.zarr"))


def test_the_progress_that_a_worker_logs_is_printed(capsys):
    console = Console(())
    with console.attached(), computing({"workers": 1}, console):
        get_client().submit(logging.getLogger("gridemos").info, "Training").result()
        said, deadline = "", time.monotonic() + 20
        while "Training" not in said and time.monotonic() < deadline:
            time.sleep(0.05)
            said += capsys.readouterr().err
    assert said.count("gridemos: Training") == 1


def test_a_running_scheduler_is_used_and_left_running(command, pair):
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    with LocalCluster(**options, dashboard_address=None, scheduler_kwargs=http) as cluster:
        address = cluster.scheduler_address
        assert "cells" in command(f"fit {pair} -o c.nc --scheduler {address}").out
        command(f"fit {pair} -o none.nc --window 2 --scheduler {address}", status=3)
        assert cluster.workers[0].state.executed_count > 0
        with Client(address) as client:
            assert client.submit(abs, -1).result() == 1
    assert not os.path.exists("none.nc")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "one or the other"),
        ("--memory-limit lots", "not a size"),
        ("--workers 1 --memory-limit 4", "500MB at least"),
    ],
)
def test_impossible_clusters_are_refused(command, pair, words, expected):
    assert expected in command(f"fit {pair} -o c.nc {words}", status=1).err


def test_threads_report_their_progress():
    console = Console(())
    with computing({}, console):
        first = dask.delayed(abs)(-1)
        seen = dask.delayed(lambda _: console.progress.tasks())(first).compute()
    assert seen[:2] == (1, 2)


def test_the_daily_example(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "daily.sh"
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", script, tmp_path], env={**os.environ, "PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr
    assert open_result(tmp_path / "store").sizes["forecast_reference_time"] == 2
    for name in ("quantile", "exceedance", "members"):
        (product,) = open_result(tmp_path / f"out/2024-01-31/{name}.nc").load().values()
        assert product.notnull().mean() > 0.9


def _pause(dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = 1e-9


def test_a_job_on_workers_that_stay_paused_ends_with_an_error(command, pair, monkeypatch):
    monkeypatch.setattr(monitoring, "_PATIENCE_SECONDS", 0.5)
    monkeypatch.setattr(monitoring, "_POLL_SECONDS", 0.05)
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(_pause)
        while cluster.scheduler.running:
            time.sleep(0.05)
        address = cluster.scheduler_address
        done = command(f"calibrate {pair} -o p.nc --scheduler {address}", status=1)
    assert "paused for lack of memory" in done.err.splitlines()[-1]
    assert not Path("p.nc").exists()


def test_the_death_of_a_worker_is_reported(monkeypatch):
    monkeypatch.setattr(monitoring, "_POLL_SECONDS", 0.01)
    said, heard = [], threading.Event()

    def say(text):
        said.append(text)
        heard.set()

    with (
        Client(n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client,
        monitoring.monitored(client, say, own_workers=True),
    ):
        assert not heard.wait(0.5)
        os.kill(*client.run(os.getpid).values(), signal.SIGKILL)
        assert heard.wait(300)
        client.wait_for_workers(1)
    assert "--memory-limit" in said[0]

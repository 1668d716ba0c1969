"""Run a job in forked processes that really die: by SIGKILL, or on a disk that takes no more.

Run as ``python -m tests.io.killing <folder>:<job>:<stride>...``. ``<folder>/start`` is the state
before the job. Each trial gets a copy of it, and is killed one ``stride`` of changes to the file
system later than the last, until one ends by itself.
"""

import contextlib
import functools
import gc
import io
import itertools
import os
import resource
import shutil
import signal
import sys
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from gridemos import cli
from gridemos.datasets import synthetic_stations
from gridemos.io.update import update
from gridemos.io.write import write_many
from gridemos.io.writing import durable

_CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "ctypes.dlsym"}


def numbers(seed):
    values = np.random.default_rng(seed).normal(size=(2, 4000))
    return xr.DataArray(values, dims=("y", "x"), name="wind").chunk(y=1)


def replace_both(folder, **options):
    outputs = {folder / "a.zarr": numbers(1), folder / "b.nc": numbers(1)}
    write_many(outputs, overwrite=True, **options)


def replace_without_exchange(folder):
    exchange, durable.exchange = durable.exchange, lambda *paths: False
    try:
        write_many({folder / "a.zarr": numbers(1)}, overwrite=True)
    finally:
        durable.exchange = exchange


def create_both(folder):
    write_many({folder / "a.zarr": numbers(1), folder / "b.nc": numbers(1)}, resume=True)


@functools.cache
def daily_data():
    return synthetic_stations(stations=30, days=17, members=4, leads=(24,))


def add_a_day(folder):
    forecast, observations = daily_data()
    update(folder / "store", forecast[16], observations, window=6, min_cases=5)


def add_a_day_by_command(folder):
    inputs = [str(folder.parents[1] / name) for name in ("fc.nc", "obs.nc")]
    line = ["update", str(folder / "store"), inputs[0], "--obs", inputs[1], "--quiet"]
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = cli.main([*line, "--window", "6", "--min-cases", "5"])
    if status not in (0, 3):  # 3: nothing could be fitted yet
        raise OSError(err.getvalue())


def _die_at(step):
    changes = itertools.count()

    def watch(event, arguments):
        writing = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (writing or event in _CHANGES) and next(changes) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)


def _limit_files(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def _trial(job, folder, prepare, argument):
    """The exit code of the job in a child: 0 if it ends, 28 on an OSError that names the output."""
    shutil.copytree(folder.parent / "start", folder)
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    code = 1
    try:
        prepare(argument)
        job(folder)
        code = 0
    except OSError as error:
        code = 28 if f"Could not write {folder}" in str(error) else 1
    finally:
        os._exit(code)


def main(name, folder, stride):
    job = globals()[name]
    dask.config.set(scheduler="synchronous")  # threads do not survive a fork
    job(shutil.copytree(folder / "start", folder / "unharmed"))
    gc.freeze()  # or each child's collector would copy all of its parent's memory
    for step in itertools.count(0, stride):
        code = _trial(job, folder / f"killed-{step:03}", _die_at, step)
        if code != -signal.SIGKILL:
            assert code == 0, code
            shutil.rmtree(folder / f"killed-{step:03}")
            break
    for size in (0, 12_000, 40_000):
        code = _trial(job, folder / f"full-{size}", _limit_files, size)
        assert code in (0, 28), code
        if code == 0:
            shutil.rmtree(folder / f"full-{size}")


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        folder, name, stride = argument.rsplit(":", 2)
        main(name, Path(folder), int(stride))

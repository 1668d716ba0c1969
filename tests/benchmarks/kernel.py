"""Fits a second on one core, from a cube in memory to coefficients, against SciPy in the same run.

    OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.kernel

Times are CPU seconds. Set GRIDEMOS_TEST_DATA to include the real gefs windows.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

from gridemos.core.registry import FAMILIES
from gridemos.core.statistics import reduce_members
from gridemos.datasets import synthetic_grid
from tests.benchmarks.baseline import fit_with_scipy

RUN, LEAD, MEMBER = "forecast_reference_time", "forecast_period", "realization"
WINDOW = 30
ROUNDS, SAMPLE = 5, 40


def cpu_seconds(function, *args, **options):
    """This thread's time: BLAS threads that spin after a SciPy call would flatter the ratio."""
    began = time.thread_time()
    result = function(*args, **options)
    return time.thread_time() - began, result


def load_gefs():
    """The forecast and observations, or None where the test data are absent."""
    folder = Path(os.environ.get("GRIDEMOS_TEST_DATA", "")) / "data/gefs"
    if not folder.is_dir():
        return None
    names = "forecast.nc", "observations.nc"
    return tuple(xr.load_dataarray(folder / name, decode_timedelta=False) for name in names)


def training_cases(forecast, observations, cell):
    """The observations and members (case, member) that one cell of the coefficients trains on."""
    lead, day = cell[LEAD].values, np.timedelta64(1, "D")
    lead = lead if lead.dtype.kind == "m" else np.timedelta64(int(lead), "h")
    runs = cell[RUN].values - (max(1, int(np.ceil(lead / day))) + np.arange(WINDOW)[::-1]) * day
    site = {dim: cell[dim].values for dim in observations.dims if dim != "time"}
    members = (
        forecast.sel({LEAD: cell[LEAD].values, **site}).reindex({RUN: runs}).transpose(RUN, MEMBER)
    )
    observed = observations.sel(site).reindex(time=runs + lead).values
    usable = np.isfinite(observed) & (members.count(MEMBER).values > 1)
    return observed[usable].astype(float), members.values[usable].astype(float)


def sample_windows(forecast, observations, scores, size, rng):
    """Some fitted windows, each as its score and its training cases."""
    fitted = np.argwhere(scores.notnull().values)
    for index in rng.choice(fitted, size, replace=False):
        cell = scores[tuple(index)]
        yield float(cell), *training_cases(forecast, observations, cell)


def compare(label, forecast, observations, model, target, **options):
    def fit():
        return forecast.emos.fit(observations, model=model, window=WINDOW, **options)

    scores, rng = fit()[f"{model}_training_score"], np.random.default_rng(0)
    ours, theirs, gaps = [], [], []
    # In turns, so that other work on the machine slows both alike.
    for _ in range(ROUNDS):
        times = []
        for score, observed, members in sample_windows(forecast, observations, scores, SAMPLE, rng):
            mean = np.nanmean(members, 1)
            means = members if options.get("groups") == "distinct" else mean[:, None]
            by_mean = FAMILIES[model].links.spread_statistic == "mean"
            spread = mean if by_mean else np.nanvar(members, 1, ddof=1)
            seconds, best = cpu_seconds(fit_with_scipy, model, observed, means, spread)
            times.append(seconds)
            gaps.append(score - best.fun)
        theirs.append(np.mean(times))
        ours.append(cpu_seconds(fit)[0] / int(scores.count()))
    ratio, gaps = np.median(np.divide(theirs, ours)), np.array(gaps)
    print(
        f"{label:26}{model:5}{int(scores.count()):>9,}{np.median(ours) * 1e6:9.2f}"
        f"{np.median(theirs) * 1e6:10.0f}{ratio:8.0f}{target:8}"
        f"{(gaps > 1e-5).mean():8.1%}{(gaps < -1e-5).mean():8.1%}"
        f"{'' if ratio >= target else '  missed'}"
    )


def fits():
    print("Local fits on 30 days. Worse and better: training scores 1e-5 or more from SciPy's.")
    print(f"{'':31}     fits   µs/fit  SciPy µs   ratio  target   worse  better")
    cubes = {"synthetic grid": synthetic_grid(shape=(60, 60), days=120, members=20)}
    if gefs := load_gefs():
        cubes["gefs"] = gefs
    for label, cube in cubes.items():
        for model, target in (("tn", 1000), ("ln", 1000), ("gev", 300)):
            compare(label, *cube, model, target)
    forecast, observations = synthetic_grid(shape=(30, 30), days=90, members=8, gaps=False)
    compare("synthetic, 8 distinct", forecast, observations, "tn", 200, groups="distinct")


def masked_points():
    """A masked point against one that is fitted, in the fit alone and with the prediction."""
    cubes = [synthetic_grid(shape=(60, 60), days=120, members=20, masked=m) for m in (0.0, 0.9)]
    share = float(cubes[1][1].isnull().all("time").mean())
    print(f"\nThe cost of a masked point as a share of another's, from a grid {share:.0%} masked")
    for verb in ("fit", "calibrate"):
        whole, masked = np.min(
            [
                [
                    cpu_seconds(getattr(forecast.emos, verb), observed)[0]
                    for forecast, observed in cubes
                ]
                for _ in range(ROUNDS)
            ],
            axis=0,
        )
        print(f"{verb:10}{(masked / whole - (1 - share)) / share:.2f}")


def member_statistics():
    print("\nStatistics of 1,000,000 synthetic points × 20 members, as multiples of one copy")
    values = np.random.default_rng(0).random(20_000_000, np.float32)

    def best(function, *args, **options):
        return min(cpu_seconds(function, *args, **options)[0] for _ in range(5))

    copy = best(np.copyto, np.empty_like(values), values)
    for place, shape in {"first": (20, -1), "middle": (1000, 20, -1), "last": (-1, 20)}.items():
        arguments = values.reshape(shape), shape.index(20), [0] * 20, 1
        plain, median = (best(reduce_members, *arguments, median=m) for m in (False, True))
        print(f"members {place:7}{plain / copy:5.1f}, with the median {median / copy:.1f}")


FIRST_RUN = """
import time
from gridemos.datasets import synthetic_stations
forecast, observations = synthetic_stations()
began = time.process_time()
forecast.emos.fit(observations)
print(time.process_time() - began)
"""

ASSEMBLY = """
from gridemos.core.solver.routines import lane_routines
from gridemos.core.registry import FAMILIES
from gridemos.core.solver.terms.gaussian import TN
print(lane_routines(FAMILIES["tn"], "crps", TN["crps"], True)._library.get_asm_str())
"""


def in_new_process(code, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def compilation():
    with tempfile.TemporaryDirectory() as cache:
        first, second = (float(in_new_process(FIRST_RUN, cache).stdout) for _ in range(2))
    print(f"\nA first TN fit takes {first:.1f} s, and that of the next process {second:.1f} s.")
    with tempfile.TemporaryDirectory() as cache:
        assembly = in_new_process(ASSEMBLY, cache).stdout
    kinds = re.findall(r"\bv?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])[sd]\b(.*)", assembly)
    if kinds:
        widths = [re.search(r"[xyz]mm", rest)[0] for kind, rest in kinds if kind == "p"]
        print(
            f"Of {len(kinds):,} floating-point instructions in the TN routines, {len(widths):,} "
            f"are vector instructions, mostly on {max(set(widths), key=widths.count)} registers."
        )


if __name__ == "__main__":
    fits()
    masked_points()
    member_statistics()
    compilation()

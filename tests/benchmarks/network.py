"""The skill and the cost of ``estimator="network"``.

    python -m tests.benchmarks.network [ARCHIVE ...]         skill, with each archive's fields
    python -m tests.benchmarks.network noise [ARCHIVE ...]   with 50 fields of noise instead
    python -m tests.benchmarks.network axams                 one fit on the reference split
    python -m tests.benchmarks.network young                 archives of 300 runs, and other charges
    python -m tests.benchmarks.network cost                  predicting a million synthetic points
    python -m tests.benchmarks.network memory                peak memory of a lazy synthetic fit

The real archives need ``GRIDEMOS_TEST_DATA``. Gains are in percent of the default's mean CRPS,
out of sample, on every case that the default forecasts.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import xarray as xr
from dask.graph_manipulation import clone

import gridemos
from gridemos.core.network import blend
from gridemos.cube.axes import find_axes
from gridemos.cube.description import description_of
from tests.benchmarks.auto import (
    ARCHIVES,
    AUTO,
    DAY,
    last_years,
    load,
    processor_time,
    randomised_pit,
    scored,
)

NETWORK = AUTO | {"estimator": "network"}
NOISY_RUNS = 800


def fields_of(name):
    path = Path(os.environ["GRIDEMOS_TEST_DATA"]) / "data" / name / "predictors.nc"
    return xr.load_dataset(path, decode_timedelta=True) if path.exists() else None


def noise_like(forecast):
    cases, random = description_of(forecast).cases, np.random.default_rng(0)
    noise = (xr.DataArray(random.normal(size=cases.shape), cases.coords) for _ in range(50))
    return {f"noise_{i}": field for i, field in enumerate(noise)}


def skill(names, noisy=False):
    print("| Archive | Default CRPS | Gain of auto | With the network | 80% holds ", end="")
    print("| 98% holds | Change of CRPS | Processor time of each |\n" + "|---" * 8 + "|")
    for name in names:
        (forecast, observed), (start, usual) = load(name), ARCHIVES[name]
        if noisy:
            forecast = last_years(name, NOISY_RUNS)[0]
        fields = None if noisy else fields_of(name)
        runs = slice(start, None) if start else None
        scores, times = [], []
        for options in (
            usual,
            AUTO | {"predictors": fields},
            NETWORK | {"predictors": noise_like(forecast) if noisy else fields},
        ):
            began = time.process_time()
            prediction = forecast.emos.calibrate(observed, runs=runs, **options)
            times.append(time.process_time() - began)
            prediction = scored(name, prediction, start)
            scores.append(prediction.emos.crps(observed).values)
        cases = np.isfinite(scores[0])
        default, auto, network = (each[cases].mean() for each in scores)
        pit = randomised_pit(prediction, observed).values[cases]
        inner, outer = (100 * (abs(pit - 0.5) < x).mean() for x in (0.4, 0.49))
        print(
            f"| `{name}` | {default:.4f} | {100 * (1 - auto / default):.2f} "
            f"| {100 * (1 - network / default):.2f} | {inner:.1f} | {outer:.1f} "
            f"| {100 * (network / auto - 1):+.2f} | {times[1]:.0f} s, {times[2]:.0f} s |",
            flush=True,
        )


def axams():
    (forecast, observed), fields = load("rain-axams"), fields_of("rain-axams")
    run = find_axes(forecast).run
    past, later = (forecast.sel({run: span}) for span in (slice("2008"), slice("2009", None)))
    family = {"model": "normal", "limits": (0, None), "power": None, "window": None}
    for label, options in (("alone", {"estimator": "network"}), ("blended", NETWORK)):
        coefficients = past.emos.fit(observed, predictors=fields, **family, **options)
        crps = later.emos.predict(coefficients, predictors=fields).emos.crps(observed)
        print(f"rain-axams, {label}: CRPS {float(crps.mean()):.4f}", flush=True)


def young(runs=300):
    """The blend against the preset from the first day on, also with other charges."""
    print("Change of CRPS in percent, with the charges as they are, halved and doubled")
    for name in ARCHIVES:
        (forecast, observed), fields = load(name), fields_of(name)
        options = {"predictors": fields}
        forecast = forecast.isel({find_axes(forecast).run: slice(runs)})
        linear, changes = forecast.emos.calibrate(observed, **options, **AUTO), []
        for factor in (1, 0.5, 2):
            charges = {n: factor * getattr(blend, n) for n in ("_COST_OF_DRIFT", "_COST_IN_CASES")}
            with mock.patch.multiple(blend, **charges):
                blended = forecast.emos.calibrate(observed, **options, **NETWORK)
            ratio = blended.emos.crps(observed).mean() / linear.emos.crps(observed).mean()
            changes.append(f"{100 * (float(ratio) - 1):+.2f}")
        print(name, *changes, flush=True)


def least_time(work):
    return min(processor_time(work) for _ in range(3))


def cost(fields=9, members=21):
    """One run of a million points, with as many fields and members as gefs-neon has."""
    grid = partial(gridemos.datasets.synthetic_grid, members=members, gaps=False)
    (past, observed), (today, _) = grid(shape=(10, 10), days=30), grid(shape=(1000, 1000), days=1)
    today = today.assign_coords({today.dims[0]: past[past.dims[0]][-1:] + 5 * DAY})

    def as_fields(arrays):
        return {f"field_{i}": each.drop_attrs(deep=False) for i, each in enumerate(arrays)}

    past_fields = as_fields([past.rename("field")] * fields)
    alone, blended = (
        past.emos.fit(observed, predictors=past_fields, window=None, **options)
        for options in ({"estimator": "network"}, NETWORK)
    )
    blended["weight_network"] = xr.ones_like(blended.weight_network)  # at zero it is skipped
    stations, reports = gridemos.datasets.synthetic_stations(
        stations=100, days=30, members=members, leads=(24,)
    )
    from_stations = stations.emos.fit(
        reports, predictors=as_fields([stations.rename("field")] * fields), window=None, **NETWORK
    )
    # The linear model of a grid serves that grid alone, so its coefficients are repeated.
    blended = blended.reindex(latitude=today.latitude, longitude=today.longitude, method="nearest")
    fits = {"alone": alone, "blended": blended, "blended, from stations": from_stations}
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        for label, fitted in fits.items():
            gridemos.write(fitted, f"{folder}/{label}.nc")
        for compressed in (True, False):
            path = f"{folder}/{compressed}.nc"
            today.to_netcdf(path, encoding={today.name: {"zlib": compressed, "complevel": 1}})

            def opened(label, path=path):
                # The file is read once for each input: each gets its own tasks.
                arrays = [gridemos.open_forecast(path) for _ in range(fields + 1)]
                arrays = [each.copy(data=clone(each.data)) for each in arrays]
                return gridemos.open_result(f"{folder}/{label}.nc"), *arrays

            def read(label):
                return [each.compute().nbytes for each in opened(label)]

            def predict(label):
                coefficients, forecast, *others = opened(label)
                others = as_fields(each.rename("field") for each in others)
                forecast.emos.predict(coefficients, predictors=others).load()

            for label in fits:
                reading, both = (least_time(partial(work, label)) for work in (read, predict))
                print(
                    f"compressed {compressed}, {label}: reading takes {reading:.1f} s, and with "
                    f"predicting {both / reading:.1f} times as long",
                    flush=True,
                )


def peak_megabytes(rows, days):
    chunks = {"forecast_reference_time": 1, "latitude": 100, "longitude": 200}
    lazy = gridemos.datasets.synthetic_grid(shape=(rows, 200), days=days, members=3, chunks=chunks)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=2):
        gridemos.write(
            lazy[0].emos.calibrate(lazy[1], runs="latest", **NETWORK), f"{folder}/a.zarr"
        )
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def memory():
    """Each in a process of its own, since what JAX allocates shows only in the resident size."""
    for rows, days in ((100, 200), (1000, 200), (100, 1000)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(peak_megabytes, (rows, days))
        print(f"{rows * 200:,} points, {days} runs: peak {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gridemos.errors.GridemosWarning)  # the default ill suits rain
    words = sys.argv[1:]
    parts = {"axams": axams, "young": young, "cost": cost, "memory": memory}
    if words and words[0] in parts:
        parts[words[0]]()
    else:
        noisy = words[:1] == ["noise"]
        skill(words[noisy:] or ARCHIVES, noisy)

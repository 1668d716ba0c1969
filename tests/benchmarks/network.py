"""The skill and the cost of ``estimator="network"``.

    python -m tests.benchmarks.network [ARCHIVE ...]         skill, with each archive's fields
    python -m tests.benchmarks.network noise [ARCHIVE ...]   with 50 fields of noise instead
    python -m tests.benchmarks.network axams                 one fit on the reference split
    python -m tests.benchmarks.network cost                  predicting a million synthetic points

The real archives need ``GRIDEMOS_TEST_DATA``. Gains are in percent of the default's mean CRPS,
out of sample, on every case that the default forecasts.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import gridemos
from gridemos.cube.axes import find_axes
from gridemos.cube.description import description_of
from tests.benchmarks.auto import ARCHIVES, AUTO, load, processor_time, randomised_pit, scored

NETWORK = AUTO | {"estimator": "network"}
USUAL = ("gefs-neon", "temperature-hannover", "gefs", "temperature-ecmwf", "uwme-temperature")


def fields_of(name):
    path = Path(os.environ["GRIDEMOS_TEST_DATA"]) / "data" / name / "predictors.nc"
    return xr.load_dataset(path, decode_timedelta=True) if path.exists() else None


def noise_like(forecast):
    cases, random = description_of(forecast).cases, np.random.default_rng(0)
    noise = (xr.DataArray(random.normal(size=cases.shape), cases.coords) for _ in range(50))
    return {f"noise_{i}": field for i, field in enumerate(noise)}


def skill(names, noisy=False):
    print("| Archive | Default CRPS | Gain of auto | With the network | 80% holds ", end="")
    print("| 98% holds | Processor time of auto, and with the network |\n" + "|---" * 7 + "|")
    for name in names:
        (forecast, observed), (start, usual) = load(name), ARCHIVES[name]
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
            f"| {times[1]:.0f} s, {times[2]:.0f} s |",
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


def cost(fields=9, members=21):
    """One run of a million points, read from compressed files with as many fields as gefs-neon."""

    def with_fields(shape, days):
        forecast, observed = gridemos.datasets.synthetic_grid(
            shape=shape, days=days, members=members
        )
        made = (forecast.copy(data=forecast.values * (2 + i)) for i in range(fields))
        return (
            forecast,
            observed,
            {f"field_{i}": f.rename(f"field_{i}") for i, f in enumerate(made)},
        )

    past, observed, past_fields = with_fields((10, 10), 60)
    today, _, today_fields = with_fields((1000, 1000), 1)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        paths = {name: f"{folder}/{name}.nc" for name in ("forecast", *today_fields)}
        for array, path in zip((today, *today_fields.values()), paths.values(), strict=True):
            array.to_netcdf(path, encoding={array.name: {"zlib": True, "complevel": 1}})

        def opened():
            return {name: gridemos.open_forecast(path) for name, path in paths.items()}

        def predict(coefficients):
            inputs = opened()
            inputs.pop("forecast").emos.predict(coefficients, predictors=inputs).load()

        reading = processor_time(lambda: [each.values.size for each in opened().values()])
        for label, options in (("alone", {"estimator": "network"}), ("blended", NETWORK)):
            fitted = past.emos.fit(observed, predictors=past_fields, window=None, **options)
            if label == "blended":  # the linear model of a grid serves that grid alone
                fitted = fitted.reindex_like(today.isel(realization=0, drop=True), "nearest")
            ratio = processor_time(lambda c=fitted: predict(c)) / reading
            print(f"{label}: reading and predicting take {ratio:.1f} times {reading:.1f} s to read")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gridemos.errors.GridemosWarning)  # the default ill suits rain
    words = sys.argv[1:]
    if words[:1] in (["axams"], ["cost"]):
        {"axams": axams, "cost": cost}[words[0]]()
    else:
        noisy = words[:1] == ["noise"]
        skill(words[noisy:] or USUAL, noisy)

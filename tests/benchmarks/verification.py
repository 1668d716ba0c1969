"""What verifying a hindcast costs beside fitting it and beside TN, and its peak memory.

Run as ``python -m tests.benchmarks.verification``. All data is synthetic.
"""

import sys
import tempfile
import time
import timeit
import tracemalloc
from functools import partial
from pathlib import Path

import dask
import xarray as xr

import gridemos

RUN = "forecast_reference_time"
MODELS = [{"model": "tn"}, {"model": "ln"}, {"model": "gev"}, {"model": "tn-gev", "threshold": 6.0}]
MOST_MEMORY_GROWTH = 1.5
MOST_COST_BESIDE_TN = 5.0


def processor_seconds(*jobs):
    """The least of four turns each, which leaves out compilation and evens out other load."""
    turns = [
        [timeit.timeit(job, timer=time.process_time, number=1) for job in jobs] for _ in range(4)
    ]
    return [min(times) for times in zip(*turns, strict=True)]


def cost_ratios():
    forecast, observed = gridemos.datasets.synthetic_stations(stations=1000, days=365)
    cases = forecast.size / forecast.sizes["realization"]
    print(f"Processor time a case, {cases:,.0f} cases, one thread")
    ratios = []
    for options in MODELS:
        prediction = forecast.emos.calibrate(observed, **options)
        fit, verify, plain = processor_seconds(
            partial(forecast.emos.fit, observed, **options),
            partial(prediction.emos.verify, observed),
            partial(prediction.emos.verify, observed, thresholds=[]),
        )
        ratios.append(verify / fit)
        print(
            f"  {options['model']:7} fit {1e6 * fit / cases:6.2f} µs   "
            f"verify {1e6 * verify / cases:5.2f} µs   ratio {ratios[-1]:.2f}   "
            f"without thresholds {plain / fit:.2f}"
        )
    (raw,) = processor_seconds(lambda: forecast.emos.verify(observed))
    print(f"  raw ensemble of 11 members: verify {1e6 * raw / cases:.2f} µs")
    return ratios


def ratios_to_tn():
    """The three distributions of ``preset="auto"``, with the parameters that it gives for wind."""
    forecast, observed = gridemos.datasets.synthetic_stations(stations=1000, days=365)
    wind = forecast.emos.calibrate(observed, preset="auto")
    location, scale, df = (
        wind[f"t_{name}"].drop_attrs(deep=False) for name in ("location", "scale", "df")
    )
    stated = partial(gridemos.distribution, units="m s-1")
    unsquared = {"location": location**2, "scale": 2 * abs(location) * scale}
    predictions = {
        "tn": stated("tn", **unsquared),
        "t, power 0.5": wind,
        "logistic, power 0.5": stated("logistic", location=location, scale=0.6 * scale, power=0.5),
        "t": stated("t", **unsquared, df=df),
    }
    seconds = processor_seconds(*(partial(p.emos.verify, observed) for p in predictions.values()))
    print(f"Processor time a case of verify beside TN, {df.size:,} cases, one thread")
    for name, each in zip(predictions, seconds, strict=True):
        print(f"  {name:20} {1e6 * each / df.size:5.2f} µs   ratio {each / seconds[0]:.2f}")
    return [each / seconds[0] for each in seconds]


def peak_memory(folder, days):
    """Bytes allocated at most while a stored hindcast of so many days is verified."""
    forecast, observed = gridemos.datasets.synthetic_grid(
        shape=(160, 160), days=days, members=2, chunks="auto"
    )
    location = forecast.mean("realization").drop_attrs(deep=False)
    prediction = gridemos.distribution("tn", units="m s-1", location=location, scale=1.5)
    paths = folder / f"prediction-{days}.zarr", folder / f"observed-{days}.zarr"
    prediction.chunk({RUN: 8}).to_zarr(paths[0], consolidated=False)
    observed.chunk(time=8).to_zarr(paths[1], consolidated=False)
    prediction, observed = (xr.open_zarr(path, consolidated=False) for path in paths)
    tracemalloc.start()
    cases = int(prediction.emos.verify(observed).compute(num_workers=2).cases)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"  {cases:>12,} cases  {peak / 2**20:6.0f} MiB")
    return peak


def main():
    with dask.config.set(num_workers=1):
        ratios, beside_tn = cost_ratios(), ratios_to_tn()
    print("Peak memory of verify, from Zarr, default thresholds, two threads")
    with tempfile.TemporaryDirectory() as folder:
        small, large = (peak_memory(Path(folder), days) for days in (80, 800))
    print(f"  ratio {large / small:.2f}")
    too_slow = max(ratios) > 1 or max(beside_tn) > MOST_COST_BESIDE_TN
    return int(too_slow or large > MOST_MEMORY_GROWTH * small)


if __name__ == "__main__":
    sys.exit(main())

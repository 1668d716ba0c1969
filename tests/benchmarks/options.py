"""What each option beyond the paper's gains, and what it costs.

Run as ``python -m tests.benchmarks.options`` with ``GRIDEMOS_TEST_DATA`` set. Gains are in mean
CRPS over the default, on the cases that both forecast. Cost is CPU time over the default's.
"""

import os
import time
from pathlib import Path

import numpy as np

import gridemos

LEAD = "forecast_period"
FADING = {"window": 365, "half_life": 120}

ONE_SITE = [
    {"model": "ln"},
    {"model": "gev"},
    {"model": "tgev"},
    {"model": "tn-ln", "threshold": 2.5},
    {"model": "tn-ln", "threshold": 2.5, "regime_training": "split"},
    {"groups": "control"},
    {"shrinkage": 10},
    *({"window": days} for days in (60, 365)),
    FADING,
    FADING | {"spread_predictors": "squared_mean"},
    FADING | {"predictors": "neighbouring_leads"},
    FADING | {"predictors": "season"},
]
STATIONS = [
    {"pooling": "regional"},
    {"pooling": "regional", "predictors": "elevation"},
    {"pooling": "regional", "site_bias": True},
    {"pooling": "labels", "pool_labels": "band", "site_bias": True},
    {"pooling": "nearest", "site_bias": True},
    {"pooling": "clusters", "site_bias": True},
    {"pooling": "regional", "site_bias": True, "groups": "distinct"},
    {"shrinkage": 10},
    {"shrinkage": 100, "site_bias": True},
    {"half_life": 15},
]
GRID = [
    {"pooling": "regional"},
    {"pooling": "neighbourhood"},
    {"pooling": "neighbourhood", "site_bias": True},
]


def load(name):
    folder = Path(os.environ["GRIDEMOS_TEST_DATA"]) / "data" / name
    forecast = gridemos.open_forecast(folder / "forecast.nc")
    return forecast.load(), gridemos.open_observations(folder / "observations.nc").load()


def calibrated(forecast, observations, options):
    """The prediction and the least CPU time that it took."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        prediction = forecast.emos.calibrate(observations, **options)
        seconds.append(time.process_time() - start)
    return prediction, min(seconds)


def gain(crps, reference):
    both = crps.notnull() & reference.notnull()
    return 100 * (1 - crps.where(both).sum() / reference.where(both).sum()).item()


def coverage(prediction, observations, cases):
    pit = prediction.emos.pit(observations).where(cases)
    return 100 * (((pit > 0.1) & (pit < 0.9)).sum() / pit.count()).item()


def table(title, forecast, observations, fixed, settings, judged):
    """``judged`` turns the default's scores into a mask of the cases that count."""
    default, default_seconds = calibrated(forecast, observations, fixed)
    reference = default.emos.crps(observations)
    cases = judged(reference) & reference.notnull()
    print(f"\n{title}: {cases.sum().item():,} cases\n")
    print("| Options | CRPS | Gain % | 80% coverage | Cost |\n|---|---|---|---|---|")
    for options in [{}, *settings]:
        prediction, seconds = default, default_seconds
        if options:
            prediction, seconds = calibrated(forecast, observations, fixed | options)
        crps = prediction.emos.crps(observations).where(cases)
        fewer = " (fewer cases)" if crps.count() < cases.sum() else ""
        words = ", ".join(f"{name}={value!r}" for name, value in options.items()).replace("'", '"')
        print(
            f"| {f'`{words}`' if words else 'default'} | {crps.mean().item():.4f}{fewer} "
            f"| {gain(crps, reference):.1f} | {coverage(prediction, observations, cases):.1f} "
            f"| {seconds / default_seconds:.1f} |"
        )


def main():
    forecast, observations = load("gefs")
    later = slice("2019-07-01", None)
    from_6_hours = forecast[LEAD] >= np.timedelta64(6, "h")
    table("gefs", forecast, observations, {"runs": later}, ONE_SITE, lambda _: from_6_hours)

    forecast, observations = load("uwme-temperature")
    # Stations without a height are at sea.
    elevation = forecast.elevation.where(forecast.elevation > -500, 0)
    forecast = forecast.assign_coords(elevation=elevation, band=elevation // 500)
    counts = forecast.emos.fit(observations, model="normal").normal_training_cases
    named = (counts >= 20) & (counts.time >= np.datetime64("2004-02-02"))
    table(
        "uwme-temperature", forecast, observations, {"model": "normal"}, STATIONS, lambda _: named
    )

    grid = gridemos.datasets.synthetic_grid(shape=(40, 50), days=90)
    table("synthetic grid", *grid, {}, GRID, lambda _: True)


if __name__ == "__main__":
    main()

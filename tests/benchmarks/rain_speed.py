"""The cost of the models for rain and of the mixture: against TN, and beside R ensembleMOS.

    OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.rain_speed

Times are CPU seconds, from a cube in memory to coefficients. The Frankfurt windows need
GRIDEMOS_TEST_DATA. Where Rscript does not find ensembleMOS, its recorded times stand in.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from gridemos.core.fitting import Status
from gridemos.datasets import synthetic_grid
from tests.benchmarks.kernel import RUN, cpu_seconds
from tests.benchmarks.peers import ensemblemos_seconds, median_of
from tests.fit.test_rain_references import FRANKFURT_GROUPS, archive

ROUNDS = 3
RECORDED_SECONDS = {"gev0": 0.8, "csg0": 2.2}
#: The synthetic quantity, the options, and the most that a fit may cost in fits of TN.
MODELS = [
    ("rain", {"model": "normal", "limits": (0, None)}, 5),
    ("rain", {"model": "logistic", "limits": (0, None)}, 5),
    ("cloud", {"model": "logistic", "limits": (0, 100)}, 5),
    ("rain", {"model": "logistic", "limits": (0, None), "power": 0.5, "spread_link": "log"}, 5),
    ("rain", {"model": "t", "limits": (0, None)}, 30),
    ("rain", {"model": "gev0"}, 30),
    ("rain", {"model": "csg0"}, 30),
    ("wind", {"model": "tn+ln"}, 30),
]


def against_tn():
    print("Local fits on 30 days of synthetic grids, in fits of TN by the CRPS on synthetic wind")
    print(f"{'':46}  CRPS   log  target  not converged")
    cubes = {
        quantity: synthetic_grid(quantity=quantity, shape=(16, 16), days=70, members=20)
        for quantity in ("wind", "rain", "cloud")
    }

    def cost(quantity, **options):
        forecast, observations = cubes[quantity]
        seconds, fits = cpu_seconds(forecast.emos.fit, observations, **options)
        (status,) = (fits[name].values for name in fits if name.endswith("_status"))
        status = status[status != Status.TOO_FEW_CASES]
        return seconds / status.size, np.mean(status >= Status.NOT_CONVERGED)

    for quantity, options, target in MODELS:
        ratios, unconverged = [], []
        for score in ("crps", "log"):
            # In turns, so that other work on the machine slows both alike. The first may compile.
            turns = [(cost(quantity, score=score, **options), cost("wind")) for _ in range(ROUNDS)]
            ratios.append(np.median([own[0] / tn[0] for own, tn in turns]))
            unconverged.append(f"{turns[0][0][1]:7.2%}")
        label = f"{quantity}, {', '.join(map(str, options.values()))}"
        missed = "  missed" * bool(max(ratios) > target)
        print(f"{label:46}{ratios[0]:6.1f}{ratios[1]:6.1f}{target:8}", *unconverged, missed)


def beside_ensemblemos(shared):
    print("\nFits on 720 days of Frankfurt, in three groups (target: 1,000 times ensembleMOS)")
    forecast, observations = archive(shared, "rain-frankfurt")
    table = pd.read_csv(shared / "reference/frankfurt_windows.csv", parse_dates=[0])
    valid = pd.DatetimeIndex(forecast[RUN].values + np.timedelta64(30, "h"))
    observed = observations.reindex(time=valid).values
    windows = []
    for day in table.first_valid_day:
        age = (day - valid.normalize()).days
        used = (age >= 2) & (age < 722)
        windows.append((None, observed[used], forecast.values[used]))
    runs = forecast[RUN].values[valid >= table.first_valid_day[0]]
    for model, recorded in RECORDED_SECONDS.items():
        options = {"model": model, "window": 720, "groups": FRANKFURT_GROUPS, "runs": runs}
        ours = median_of(ROUNDS, forecast.emos.fit, observations, **options) / len(runs)
        seconds = ensemblemos_seconds(windows, model, [1, 2, *[3] * 50])
        theirs = np.mean(seconds or recorded)
        print(
            f"{model}: {ours * 1e3:.3f} ms a fit over {len(runs)} days; ensembleMOS {theirs:.2f} s "
            f"({'on 12 of them' if seconds else 'as recorded'}); ratio {theirs / ours:,.0f}"
        )


if __name__ == "__main__":
    against_tn()
    if folder := os.environ.get("GRIDEMOS_TEST_DATA"):
        beside_ensemblemos(Path(folder))

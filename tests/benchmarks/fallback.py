"""What the fallback gains: the CRPS of `tn` with and without it, on the cases that take it.

GRIDEMOS_TEST_DATA=<folder> python -m tests.benchmarks.fallback
"""

import os
import warnings
from pathlib import Path

import numpy as np

import gridemos
from gridemos.predict.parameters import Outcome


def main():
    warnings.simplefilter("ignore", gridemos.GridemosWarning)
    for name in ("gefs", "gefs-neon", "rain-frankfurt", "rain-uwme"):
        folder = Path(os.environ["GRIDEMOS_TEST_DATA"]) / "data" / name
        fc = gridemos.open_forecast(folder / "forecast.nc").load()
        obs = gridemos.open_observations(folder / "observations.nc").load()
        for window in (30, 15):
            coefs = fc.emos.fit(obs, window=window)
            pred = fc.emos.predict(coefs)
            c = coefs.squeeze("group", drop=True)
            variance = c.tn_spread_intercept + c.tn_spread_slope * fc.emos.std() ** 2
            unguarded = pred.assign(
                tn_location=c.tn_intercept + c.tn_slope * fc.emos.mean(), tn_scale=np.sqrt(variance)
            )
            scores = [each.emos.crps(obs) for each in (pred, unguarded, fc)]
            taken = (pred.status == Outcome.FALLBACK) & scores[0].notnull()
            means = [
                f"{float(s.where(taken).sum() / max(int(taken.sum()), 1)):.1f}" for s in scores
            ]
            print(
                f"{name}, {window} days: {int(taken.sum())} of {int(scores[0].count())} cases;",
                "fallback {}, fit {}, raw {}".format(*means),
            )


if __name__ == "__main__":
    main()

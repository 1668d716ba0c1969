"""Out-of-sample CRPS of the rain models on three archives, beside the published figures.

GRIDEMOS_TEST_DATA=<folder> python -m tests.benchmarks.rain_skill
"""

import os
import warnings
from pathlib import Path

from tests.fit.test_rain_references import (
    FRANKFURT_GROUPS,
    RUN,
    archive,
    axams_crps,
    innsbruck_crps,
    valid_in,
)

ROOT = {"model": "logistic", "limits": (0, None), "power": 0.5, "spread_link": "log"}
FRANKFURT = {
    "gev0": {"model": "gev0"},
    "csg0": {"model": "csg0"},
    "censored logistic of roots": ROOT,
    "tn": {},
}


def main():
    shared = Path(os.environ["GRIDEMOS_TEST_DATA"])
    warnings.filterwarnings("ignore", ".*stale|.*does not suit|.*no probability")
    fc, obs = archive(shared, "rain-frankfurt")
    scored = valid_in(fc, "2015", "2018")
    print(f"Frankfurt, {scored[RUN].size} days, raw: {float(scored.emos.crps(obs).mean()):.4f}")
    for window, groups in ((720, FRANKFURT_GROUPS), (30, "exchangeable")):
        for label, options in FRANKFURT.items():
            runs = scored[RUN].values
            pred = fc.emos.calibrate(obs, window=window, groups=groups, runs=runs, **options)
            crps = pred.emos.crps(obs)
            print(f"  {window} days, {label}: {float(crps.mean()):.4f} on {int(crps.count())}")
    for model in ("normal", "logistic", "t"):
        print(f"Innsbruck, {model}: {innsbruck_crps(shared, model):.4f}")
    print(f"Axams, normal: {axams_crps(shared):.4f}")


if __name__ == "__main__":
    main()

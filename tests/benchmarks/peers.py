"""gridemos beside R ensembleMOS and IMPROVER, in one run, on the real test data.

    python -m tests.benchmarks.peers

It needs GRIDEMOS_TEST_DATA, and skips a peer that is not installed: ensembleMOS must be visible to
Rscript (R_LIBS), and improver to Python (PYTHONPATH). Times are CPU seconds, from data in memory
to coefficients, and each peer runs with its own defaults unless the output says otherwise.
"""

import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import gridemos
from tests.benchmarks.kernel import cpu_seconds, load_gefs, sample_windows

WINDOWS = 20

R_FITS = """
suppressMessages(library(ensembleMOS))
given <- commandArgs(TRUE)
for (path in given[-(1:2)]) {
    cases <- read.table(path)
    members <- cases[, -1]
    groups <- setNames(rep_len(strsplit(given[2], ",")[[1]], ncol(members)), names(members))
    dates <- format(as.Date("2020-01-01") + seq_len(nrow(cases)), "%Y%m%d00")
    data <- ensembleData(forecasts = members, observations = cases[, 1], exchangeable = groups,
                         dates = dates, forecastHour = 24, initializationTime = "00")
    took <- system.time(invisible(capture.output(fitMOS(data, model = given[1]))))
    cat("seconds", took[["user.self"]] + took[["sys.self"]], "\\n")
}
"""


def ensemblemos_seconds(windows, model="truncnormal", groups=(1,)):
    """The time of each fit, or None without the package."""
    probe = ["Rscript", "-e", "library(ensembleMOS)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "fits.R")
        script.write_text(R_FITS)
        paths = [Path(folder, f"{i}.txt") for i in range(len(windows))]
        for path, (_, observed, members) in zip(paths, windows, strict=True):
            np.savetxt(path, np.column_stack([observed, members]))
        done = subprocess.run(
            ["Rscript", script, model, ",".join(map(str, groups)), *paths],
            capture_output=True,
            text=True,
            check=True,
        )
    return [float(line.split()[1]) for line in done.stdout.splitlines() if line[:7] == "seconds"]


def improver_fit():
    """IMPROVER's fit of a truncated normal to two cubes, or None without the package."""
    try:
        from improver.calibration import emos_calibration
    except ImportError:
        return None

    def fit(forecasts, truths, **options):
        with warnings.catch_warnings(action="ignore"):
            plugin = emos_calibration.EstimateCoefficientsForEnsembleCalibration(
                "truncnorm", **options
            )
            return plugin.process(forecasts, truths)

    return fit


def as_cubes(observed, members):
    """One window as IMPROVER's cubes of a single site, on made-up consecutive days."""
    from datetime import datetime, timedelta

    from improver.synthetic_data.set_up_test_cubes import set_up_spot_variable_cube
    from iris.cube import CubeList

    def merged(values, lead):
        days = [datetime(2020, 1, 1) + timedelta(day) for day in range(len(values))]
        return CubeList(
            set_up_spot_variable_cube(
                row[..., None].astype("f4"),
                name="wind_speed",
                units="m s-1",
                time=day,
                frt=day - lead,
            )
            for row, day in zip(values, days, strict=True)
        ).merge_cube()

    forecasts = merged(members, timedelta(1))
    forecasts.transpose([1, 0, 2])  # members first
    return forecasts, merged(observed, timedelta(0))


def median_of(repeats, function, *args, **options):
    """The median time of a call, after one that is not counted."""
    return np.median([cpu_seconds(function, *args, **options)[0] for _ in range(repeats + 1)][1:])


def report(peer, theirs, ours):
    if theirs is None:
        print(f"  {peer:12} is not installed")
    else:
        print(f"  {peer:12}{theirs * 1e3:12.4f} ms  {theirs / ours:10,.0f} times gridemos")


def local(forecast, observations):
    print("One local TN fit on 30 days of gefs")
    scores = forecast.emos.fit(observations).tn_training_score
    ours = median_of(5, forecast.emos.fit, observations) / int(scores.count())
    report("gridemos", ours, ours)
    sample = sample_windows(forecast, observations, scores, WINDOWS, np.random.default_rng(0))
    windows = [window for window in sample if np.isfinite(window[2]).all()]
    seconds = ensemblemos_seconds(windows)
    report("ensembleMOS", seconds and np.median(seconds), ours)
    fit = improver_fit()
    seconds = fit and [cpu_seconds(fit, *as_cubes(*window[1:]))[0] for window in windows]
    report("IMPROVER", seconds and np.median(seconds), ours)


def regional(folder):
    print("The regional TN fit on the 120,000 cases of mogreps (target: 100 times IMPROVER)")
    paths = [sorted(map(str, folder.glob(f"{part}/*.nc"))) for part in ("forecast", "truth")]
    forecast = gridemos.open_forecast(paths[0]).load()
    observations = gridemos.open_observations(paths[1]).load()
    ours = median_of(5, forecast.emos.fit, observations, window=None, pooling="regional")
    report("gridemos", ours, ours)
    if (fit := improver_fit()) is None:
        report("IMPROVER", None, ours)
        return
    from improver.utilities.load import load_cube

    cubes = [load_cube(files, no_lazy_load=True) for files in paths]
    report("IMPROVER", median_of(1, fit, *cubes), ours)
    print(" and with the tighter tolerance of IMPROVER's own acceptance tests, 1e-4")
    report("IMPROVER", median_of(1, fit, *cubes, tolerance=1e-4), ours)


if __name__ == "__main__":
    if (gefs := load_gefs()) is None:
        raise SystemExit("Set GRIDEMOS_TEST_DATA to the folder that holds data/.")
    local(*gefs)
    regional(Path(os.environ["GRIDEMOS_TEST_DATA"], "data/mogreps"))

"""Whole synthetic grids on two worker processes of 1.5 GB: time against reading, and peak memory.

Run as ``python -m tests.benchmarks.scale FOLDER [JOB...]``. The inputs are made in FOLDER once and
take about 50 GB for all jobs. Nothing is chunked by hand beyond how the files are stored.
"""

import argparse
import importlib
import os
import shutil
import time
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr
from distributed import Client, wait

import gridemos
from gridemos.io.write import write_many
from gridemos.predict.calibrate import fit_and_predict

RUN = "forecast_reference_time"


@dataclass(frozen=True)
class Archive:
    """Stored one run a chunk, in tiles of at most a million points."""

    shape: tuple[int, int]
    members: int
    days: int
    masked: float = 0.0
    netcdf: bool = False

    def paths(self, folder):
        home = folder / "-".join(map(str, (*self.shape, self.members, self.days, self.masked)))
        if not (home / "analysis.zarr").exists():
            home.mkdir(parents=True, exist_ok=True)
            chunks = {RUN: 1, "latitude": min(self.shape[0], 10**6 // self.shape[1])}
            cubes = gridemos.datasets.synthetic_grid(
                shape=self.shape, members=self.members, days=self.days, masked=self.masked,
                gaps=False, chunks=chunks,
            )  # fmt: skip
            for cube, name in zip(cubes, ("forecast", "analysis"), strict=True):
                _store(cube, home / f"{name}.zarr")
        if self.netcdf and not (home / "runs").exists():
            (home / "runs").mkdir()
            stored = xr.open_zarr(home / "forecast.zarr", decode_timedelta=True).drop_encoding()
            for run in range(self.days):
                stored.isel({RUN: [run]}).compute().to_netcdf(home / f"runs/{run:03}.nc")
        return home / ("runs" if self.netcdf else "forecast.zarr"), home / "analysis.zarr"


def _store(cube, path):
    """With xarray's own defaults, as another system would."""
    partial = path.with_suffix(".partial")
    cube.to_dataset().to_zarr(partial, mode="w", zarr_format=2)
    partial.rename(path)


DAILY = Archive((1000, 1000), members=20, days=31)
HINDCAST = Archive((100, 200), members=50, days=365)
LATEST, REGIONAL = {"runs": "latest"}, {"pooling": "regional"}
JOBS = {
    "operational": (DAILY, LATEST),
    "operational-netcdf": (replace(DAILY, netcdf=True), LATEST),
    "operational-regional": (DAILY, LATEST | REGIONAL),
    "operational-masked": (replace(DAILY, masked=0.9), LATEST),
    "operational-members": (replace(DAILY, members=50), LATEST),
    "operational-points": (replace(DAILY, shape=(10_000, 1000)), LATEST),
    "operational-points-regional": (replace(DAILY, shape=(10_000, 1000)), LATEST | REGIONAL),
    "hindcast": (HINDCAST, {}),
    "hindcast-regional": (HINDCAST, REGIONAL),
    "hindcast-points": (replace(HINDCAST, shape=(400, 500)), {}),
    "hindcast-days": (replace(HINDCAST, days=3650), {}),
    "hindcast-points-regional": (replace(HINDCAST, shape=(400, 500)), REGIONAL),
    "hindcast-days-regional": (replace(HINDCAST, days=3650), REGIONAL),
}
AGAINST_READING = (
    "operational",
    "operational-netcdf",
    "operational-regional",
    "operational-members",
    "operational-masked",
)


def cluster(workers=2):
    return Client(
        n_workers=workers, threads_per_worker=1, memory_limit="1.5GB", dashboard_address=None
    )


def warm_up():
    """Import and load the kernels, as on a cluster that is already running."""
    for module in ("netCDF4", "zarr", "gridemos.io.open", "gridemos.io.write"):
        importlib.import_module(module)
    forecast, observations = gridemos.datasets.synthetic_stations(stations=2, days=15)
    forecast.emos.calibrate(observations).emos.crps(observations)


def peak_megabytes():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def read_and_average(path, skipna):
    if path.suffix == ".zarr":
        dataset = xr.open_zarr(path, decode_timedelta=True)
    else:
        dataset = xr.open_mfdataset(sorted(path.glob("*.nc")), decode_timedelta=True)
    wait(dataset.wind_speed.mean("realization", skipna=skipna).sum(skipna=False).persist())


def calibrate_and_write(forecast, analysis, output, options):
    forecast, observations = gridemos.open_forecast(forecast), gridemos.open_observations(analysis)
    coefficients, prediction = fit_and_predict(forecast, observations, **options)
    write_many({output / "coefficients.zarr": coefficients, output / "prediction.zarr": prediction})


def timed(workers, function, *arguments):
    """Seconds, and the most memory that a worker ever held, on a fresh cluster."""
    with cluster(workers) as client:
        client.run(warm_up)
        pids = client.run(os.getpid)
        start = time.perf_counter()
        function(*arguments)
        seconds = time.perf_counter() - start
        if client.run(os.getpid) != pids:
            raise RuntimeError("a worker was restarted")
        return seconds, max(client.run(peak_megabytes).values())


def measure(name, folder, repeats):
    """The least time of each step over the repeats, which take turns, and the peak memory."""
    archive, options = JOBS[name]
    forecast, analysis = archive.paths(folder)
    readings, runs, alone = [], [], []

    def run(workers):
        output = folder / "output"
        shutil.rmtree(output, ignore_errors=True)
        output.mkdir()
        return timed(workers, calibrate_and_write, forecast, analysis, output, options)

    for _ in range(repeats):
        if name in AGAINST_READING:
            readings.append(
                [timed(2, read_and_average, forecast, skip)[0] for skip in (True, False)]
            )
        runs.append(run(2))
        if name == "hindcast":
            alone.append(run(1)[0] / runs[-1][0])
    seconds, peak = min(each[0] for each in runs), max(each[1] for each in runs)
    ratios = [f"{seconds / min(times):.1f}" for times in zip(*readings, strict=True)] or ["", ""]
    size = f"{archive.shape[0] * archive.shape[1]:,} × {archive.members} × {archive.days:,}"
    print(f"| {name} | {size} | {seconds:.1f} | {peak:.0f} | {' | '.join(ratios)} |", flush=True)
    if alone:
        print(f"One worker takes {', '.join(f'{ratio:.2f}' for ratio in alone)} times as long.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--repeats", type=int, default=1)
    given = parser.parse_args()
    print("| Job | Points × members × days | Seconds | Peak MB | × mean | × mean, no skipna |")
    print("|---|---|---|---|---|---|")
    for name in given.jobs or JOBS:
        measure(name, given.folder, given.repeats)


if __name__ == "__main__":
    main()

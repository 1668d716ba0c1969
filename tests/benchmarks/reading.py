"""The readers against pandas and xarray, on synthetic files.

Run as ``python -m tests.benchmarks.reading [rows]``. Times are processor times, the best of three.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import gridemos

STATIONS = 500
# VmHWM starts afresh in a new program, whereas ru_maxrss is inherited from its parent.
PEAK = """import re, sys, gridemos
gridemos.open_observations(sys.argv[1])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])"""


def best(function):
    times = []
    for _ in range(3):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def write_table(path, rows, decimals):
    hours = pd.date_range("2020", periods=rows // STATIONS, freq="h").strftime("%Y-%m-%d %H:%M")
    wind = np.random.default_rng(0).gamma(4, 1.5, (hours.size, STATIONS)).round(decimals)
    with open(path, "w") as file:
        file.write("time,station,wind (m/s)\n")
        for hour, values in zip(hours, wind.tolist(), strict=True):
            file.write("".join(f"{hour},S{n:04},{value}\n" for n, value in enumerate(values)))


def tables(path, rows):
    def with_pandas():
        return pd.read_csv(path, parse_dates=["time"]).pivot(index="time", columns="station")

    for decimals in (1, 8):
        write_table(path, rows, decimals)
        ours = best(lambda: gridemos.open_observations(path))
        pivoted, bare = best(with_pandas), best(lambda: pd.read_csv(path))
        peak = int(subprocess.check_output([sys.executable, "-c", PEAK, path])) / 2**10
        print(
            f"{rows:,} rows to {decimals} decimals: {ours:.2f} s, {ours / pivoted:.2f} times "
            f"read_csv with dates and pivot, {ours / bare:.2f} times read_csv alone; "
            f"{peak:.0f} MB at the peak"
        )


def archive(folder, files=100):
    forecast, _ = gridemos.datasets.synthetic_grid(shape=(20, 30), days=files, members=5)
    run = "forecast_reference_time"
    for day in range(files):
        forecast.isel({run: [day]}).to_netcdf(folder / f"run_{day:03}.nc")
    paths = sorted(folder.glob("run_*.nc"))
    ours = best(lambda: gridemos.open_forecast(paths))
    theirs = best(lambda: xr.open_mfdataset(paths).close())
    print(f"{files} NetCDF files: {ours:.2f} s, {ours / theirs:.2f} times open_mfdataset")


def main():
    with tempfile.TemporaryDirectory() as folder:
        archive(Path(folder))
        tables(Path(folder) / "table.csv", int(sys.argv[1]) if sys.argv[1:] else 5_000_000)


if __name__ == "__main__":
    main()

"""Calibrate a synthetic grid on a Dask cluster, from Zarr to Zarr.

Run it as ``python examples/grid_cluster.py FOLDER``. For real work, open your own files and give
``Client`` the address of your scheduler.
"""

import sys
from pathlib import Path

from dask.distributed import Client

import gridemos


def main(folder, shape=(100, 150)):
    folder.mkdir(exist_ok=True)
    with Client(n_workers=2, threads_per_worker=1, memory_limit="1.5GB", dashboard_address=None):
        fc, obs = gridemos.datasets.synthetic_grid(shape=shape, days=30, chunks="auto")
        gridemos.write(fc, folder / "forecast.zarr", overwrite=True)
        gridemos.write(obs, folder / "analysis.zarr", overwrite=True)

        fc = gridemos.open_forecast(folder / "forecast.zarr")
        obs = gridemos.open_observations(folder / "analysis.zarr")
        # This only builds a graph. The workers start when it is written.
        pred = fc.emos.calibrate(obs, preset="auto")
        gridemos.write(pred, folder / "prediction.zarr", overwrite=True)

        pred = gridemos.open_result(folder / "prediction.zarr")
        newest = pred.isel(forecast_reference_time=slice(-3, None))
        return gridemos.compare({"raw": fc, "EMOS": newest}, obs, thresholds=[10]).compute()


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else "gridemos-grid")))

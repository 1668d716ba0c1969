from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import xarray as xr

import gridemos

RUN = "forecast_reference_time"


def test_products_and_scores_as_tables(command, pair):
    command(f"calibrate {pair} -o p.nc --window 15 --scores s.parquet")
    command("products p.nc -o all.csv --quantile 0.1,0.9 --mean --runs latest")
    command("products p.nc -o folder --format parquet --quantile 0.1,0.9 --runs latest")
    command("verify p.nc fc.nc --obs obs.nc -o scores.csv")
    with gridemos.open_result("p.nc") as prediction:
        expected = prediction.isel({RUN: -1}).emos.quantile([0.1, 0.9]).compute()
    table = pd.read_csv("all.csv")
    assert table["station"].tolist() == expected["station"].values.tolist()
    np.testing.assert_allclose(table["wind_speed_quantile_0.9"], expected[1].values.ravel(), 1e-6)
    long = pd.read_parquet("folder/quantile.parquet")
    np.testing.assert_allclose(long["wind_speed_quantile"], expected.values.ravel())
    assert pd.read_csv("scores.csv")["forecast"].tolist() == ["p", "raw"]
    assert pd.read_parquet("s.parquet")["crps"].notnull().all()


def test_a_prediction_is_not_written_as_a_table(command, pair):
    assert "gridemos products makes tables" in command(f"calibrate {pair} -o p.csv", status=1).err


def test_results_go_to_urls_and_stores_do_not(command, pair, tmp_path):
    try:
        command(f"update store {pair} --window 15 -o memory://cli/p.nc")
        command("products memory://cli/p.nc -o memory://cli/made --format zarr")
        assert "CRPS" in command("verify memory://cli/p.nc --obs obs.nc").out
        xr.testing.assert_allclose(
            gridemos.open_result("memory://cli/made/quantile.zarr")["wind_speed_quantile"],
            gridemos.open_result("store").emos.quantile([0.1, 0.5, 0.9]),
        )
    finally:
        fsspec.filesystem("memory").rm("/cli", recursive=True)
    assert "daily store cannot be" in command(f"update memory://store {pair}", status=1).err
    assert "cannot go to" in command(f"study {pair} -o memory://study", status=1).err
    assert sorted(path.name for path in Path().iterdir()) == ["fc.nc", "obs.nc", "store"]


def test_a_newly_observed_station_joins_a_store_of_a_grid(command):
    grid, analyses = gridemos.datasets.synthetic_grid(shape=(3, 4), days=3, members=4)
    places = {"latitude": ("station", [51.0, 52, 53]), "longitude": ("station", [5.0, 6, 7])}
    stations = xr.DataArray(np.zeros(3), {"station": ["a", "b", "new"], **places}, "station")
    observed = analyses.emos.at_stations(stations)
    for day, seen in enumerate([[0, 1], [2, 1]]):
        gridemos.write(grid[[day]], f"run{day}.nc")
        gridemos.write(observed.isel(station=seen), f"obs{day}.nc")
        said = command(f"update store run{day}.nc --obs obs{day}.nc", status=3)
    assert "joined the store: new" in said.err
    assert gridemos.open_result("store")["latitude"].values.tolist() == [51, 52, 53]

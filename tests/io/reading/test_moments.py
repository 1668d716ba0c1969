"""Synthetic archives that keep no members."""

import numpy as np
import pytest
import xarray as xr

import gridemos
from gridemos import open_forecast
from gridemos.cli import main
from gridemos.errors import GridemosWarning, InputError


@pytest.fixture(scope="module")
def archive():
    forecast, observed = gridemos.datasets.synthetic_stations(stations=2, days=14, gaps=False)
    kept = {"avg": forecast.mean("realization"), "spread": forecast.std("realization", ddof=1)}
    return xr.Dataset({k: v.assign_attrs(units="m s-1") for k, v in kept.items()}), observed


def saved(dataset, folder, form):
    if form == "table":
        frame = dataset.reset_coords(drop=True).to_dataframe().add_suffix(" (m/s)")
        frame.to_csv(folder / "all.csv")
    elif form == "one file":
        dataset.to_netcdf(folder / "all.nc")
    else:
        for name in dataset:
            dataset[name].to_netcdf(folder / f"{name}.nc")
    return folder


@pytest.mark.parametrize("form", ["one file", "a file each", "table"])
def test_mean_and_sd_come_back(archive, tmp_path, form):
    kept = archive[0]
    forecast = open_forecast(saved(kept, tmp_path, form), mean="avg", sd="spread")
    np.testing.assert_allclose(forecast.mean("moment_pair"), kept.avg, rtol=1e-6)
    np.testing.assert_allclose(forecast.std("moment_pair", ddof=1), kept.spread, rtol=1e-5)
    assert forecast.encoding["gridemos_sources"]
    with pytest.raises(InputError, match=r"'nothing' is not"):
        open_forecast(tmp_path, mean="avg", sd="nothing")
    with pytest.raises(InputError, match=r"sd=\.\.\. needs mean="):
        open_forecast(tmp_path, sd="spread")


@pytest.mark.parametrize("form", ["one file", "table"])
def test_a_single_forecast_needs_no_option(archive, tmp_path, form):
    kept, observed = archive
    forecast = open_forecast(saved(kept[["avg"]], tmp_path, form))
    np.testing.assert_allclose(forecast, kept.avg, rtol=1e-6)
    assert gridemos.describe(tmp_path, observed).startswith("Single forecast")
    with pytest.raises(InputError, match="no ensemble members"):
        open_forecast(observed)


def test_the_flags(archive, tmp_path):
    kept, observed = archive
    kept.to_netcdf(tmp_path / "kept.nc")
    observed.to_netcdf(tmp_path / "observed.nc")
    line = "calibrate {0}/kept.nc --obs {0}/observed.nc --mean avg --sd spread -o {0}/out.nc"
    assert main([*line.format(tmp_path).split(), "--window", "12", "--quiet"]) == 0
    expected = gridemos.from_moments(kept.avg, kept.spread).emos.calibrate(observed, window=12)
    found = gridemos.open_result(tmp_path / "out.nc")
    assert expected.tn_location.notnull().any()
    np.testing.assert_allclose(found.tn_location, expected.tn_location, rtol=1e-5)


def test_a_mean_and_sd_that_do_not_belong_together():
    forecast, _ = gridemos.datasets.synthetic_stations(stations=2, days=3)
    forecast = forecast.drop_attrs(deep=False)
    mean, sd = forecast.mean("realization"), forecast.std("realization")
    for dim in mean.dims:
        with pytest.raises(InputError, match="differ in"):
            gridemos.from_moments(mean.isel({dim: 0}), sd.isel({dim: 1}))
    gridemos.from_moments(mean.assign_coords(kind="mean"), sd.assign_coords(kind="sd"))
    for pair, message in [
        ((sd.rename("ws_sd"), mean), "swapped"),
        ((mean, sd.rename("ws_variance")), "square root"),
        ((mean, sd.rename("fg10")), "another quantity"),
    ]:
        with pytest.warns(GridemosWarning, match=message):
            gridemos.from_moments(*pair)
    with pytest.raises(InputError, match="same variable"):
        gridemos.open_forecast(mean.to_dataset(), mean="wind_speed", sd="wind_speed")

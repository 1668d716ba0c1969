"""Outputs as other people's tools see them."""

import shutil
import subprocess

import pytest
import xarray as xr

from gridemos.datasets import synthetic_grid, synthetic_stations
from gridemos.forecast.products import exceedance, interval, quantile
from gridemos.io.open import open_forecast, open_observations
from gridemos.io.write import write_many
from gridemos.predict.calibrate import fit_and_predict
from gridemos.verification.verify import verify


def written(folder, forecast, observations, **options):
    coefficients, prediction = (
        result.compute() for result in fit_and_predict(forecast, observations, **options)
    )
    latest = prediction.isel(forecast_reference_time=-1)
    outputs = {
        folder / "coefficients.nc": coefficients,
        folder / "prediction.nc": prediction,
        folder / "exceedance.nc": exceedance(prediction, 8.0),
        folder / "quantiles.nc": quantile(
            prediction.isel(forecast_period=0, missing_dims="ignore"), [0.5, 0.1, 0.9]
        ),
        folder / "interval.nc": interval(
            latest.isel(forecast_period=0, missing_dims="ignore"), 0.8
        ),
        folder / "verification.nc": verify(prediction, observations, thresholds=[8.0]),
    }
    write_many(outputs)
    return list(outputs)


@pytest.fixture(scope="module")
def stations(tmp_path_factory):
    forecast, observations = synthetic_stations(stations=3, days=16, members=5)
    altitude = ("station", [5.0, 80, 12], {"standard_name": "altitude", "units": "m"})
    forecast = forecast.assign_coords(altitude=altitude, town=("station", ["Å", "B", "C"]))
    options = {"model": "tn-ln", "threshold": 6.0, "groups": "control"}
    return written(tmp_path_factory.mktemp("stations"), forecast, observations, **options)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    forecast, observations = synthetic_grid(shape=(3, 4), days=15, members=5, leads=(24, 48))
    height = ((), 10.0, {"standard_name": "height", "units": "m"})
    return written(
        tmp_path_factory.mktemp("grid"), forecast.assign_coords(height=height), observations
    )


@pytest.fixture(scope="module")
def mogreps(tmp_path_factory, shared):
    corner = {"projection_x_coordinate": slice(8), "projection_y_coordinate": slice(8)}
    forecast = open_forecast(shared / "data/mogreps/forecast").isel(corner)
    observations = open_observations(shared / "data/mogreps/truth").isel(corner)
    return written(tmp_path_factory.mktemp("mogreps"), forecast, observations, pooling="regional")


@pytest.fixture(params=["stations", "grid", "mogreps"])
def paths(request):
    return request.getfixturevalue(request.param)


def fields(path):
    with xr.open_dataset(path, decode_coords="all") as dataset:
        return set(dataset.data_vars)


def output_of(tool, *arguments):
    if not shutil.which(tool):
        pytest.skip(f"{tool} is not installed")
    return subprocess.run([tool, *arguments], capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module")
def cf_errors():
    module = pytest.importorskip("compliance_checker.suite", reason="needs compliance-checker")
    suite = module.CheckSuite()
    suite.load_all_available_checkers()

    def errors(path):
        with suite.load_dataset(str(path)) as dataset:
            results, crashes = suite.run_all(dataset, ["cf:1.10"], skip_checks=[])["cf:1.10"]
        failed = [r for r in results if r.weight == 3 and r.value[0] < r.value[1]]
        return [*crashes, *((result.name, result.msgs) for result in failed)]

    return errors


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_cf_checker_finds_no_errors(paths, cf_errors):
    assert {path.name: found for path in paths if (found := cf_errors(path))} == {}


def test_the_cf_checker_does_find_errors(tmp_path, cf_errors):
    xr.Dataset({"a": ("x", [1.0], {"standard_name": "breeze"})}).to_netcdf(tmp_path / "bad.nc")
    assert cf_errors(tmp_path / "bad.nc")


@pytest.mark.filterwarnings("ignore:Not all file objects")  # it cannot attach UTF-8 labels
def test_iris_loads_every_field(paths):
    iris = pytest.importorskip("iris", reason="needs scitools-iris")
    for path in paths:
        assert fields(path) <= {cube.var_name for cube in iris.load(str(path))}


def test_ncdump_shows_every_field(paths):
    for path in paths:
        dump = output_of("ncdump", path)
        assert all(f"\n {name} =" in dump for name in fields(path))


@pytest.mark.parametrize("case", ["grid", "mogreps"])
def test_cdo_reads_every_field_of_up_to_four_dimensions(case, request):
    for path in request.getfixturevalue(case)[:-1]:
        beyond_cdo = {"tn_slope"}
        assert set(output_of("cdo", "-s", "showname", path).split()) >= fields(path) - beyond_cdo

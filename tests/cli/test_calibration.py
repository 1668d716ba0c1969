import collections
import os
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from gridemos import open_result, write
from gridemos.datasets import synthetic_grid, synthetic_stations

RUN = "forecast_reference_time"


def assert_same(path, expected):
    stored = open_result(path)
    for name, values in expected.data_vars.items():
        np.testing.assert_allclose(stored[name].transpose(*values.dims), values, rtol=1e-6)


def test_calibrate_writes_what_python_gives(command, pair, stations):
    forecast, observed = stations
    said = command(
        f"calibrate {pair} -o p.zarr --coefficients c.nc --scores s.nc --score-thresholds 8 "
        "--window 20 --groups a,a,b,b,b"
    )
    options = {"window": 20, "groups": list("aabbb")}
    prediction = forecast.emos.calibrate(observed, **options)
    coefficients = forecast.emos.fit(observed, **options)
    assert_same("p.zarr", prediction)
    assert_same("c.nc", coefficients)
    assert_same("s.nc", prediction.emos.verify(observed, thresholds=[8])[["crps", "twcrps"]])
    fitted = int(coefficients.tn_intercept.count())
    assert f"{fitted} of 160 cells" in said.out
    assert f"{160 - fitted} (too few cases: {160 - fitted})" in said.out
    assert f"{int(prediction.tn_location.count())} of 160 cases" in said.out
    assert re.findall(r"wrote +(\S+)", said.out) == ["p.zarr", "c.nc", "s.nc"]


def test_one_fit_on_a_range_of_runs(command, pair, stations):
    forecast, observed = stations
    command(f"fit {pair} -o c.nc --window none --runs ..2024-01-25")
    assert_same("c.nc", forecast.isel({RUN: slice(25)}).emos.fit(observed, window=None))


def test_the_summary_counts_masked_values_and_unmatched_stations(command, stations):
    forecast, observed = (cube.copy() for cube in stations)
    forecast[3, 0, :2, 0] = -999
    observed[5, :3] = 9999
    write(forecast, "fc.nc")
    write(observed.isel(station=[0, 1, 2]), "obs.nc")
    said = command("fit fc.nc --obs obs.nc -o c.nc")
    assert re.search(r"members +2 of 800 ", said.out)
    assert re.search(r"observations +3 of ", said.out)
    assert "3 matched; unmatched: 1 of the forecast, 0 of the observations" in said.out


@pytest.fixture
def reads(monkeypatch):
    """Lazy gridded input, one run or time a chunk, and how often each chunk is read."""
    counts = collections.Counter()

    def counted(cube, name):
        def read(block, block_id=None):
            counts[name, block_id[0]] += 1
            return block

        data = cube.chunk({cube.dims[0]: 1}).data
        return cube.copy(data=data.map_blocks(read, meta=data, name=f"read-{name}"))

    forecast, observed = map(counted, synthetic_grid(shape=(3, 4), days=30, members=4), "fo")
    monkeypatch.setattr("gridemos.cli.inputs.open_forecast", lambda _: forecast)
    monkeypatch.setattr("gridemos.cli.inputs.read_observations", lambda _: observed)
    monkeypatch.setattr("gridemos.cli.inputs._MOST_OBSERVED_BYTES_LOADED", 0)
    return counts


def test_input_is_read_once_for_all_outputs_and_counts(command, reads):
    command("calibrate f --obs o -o p.zarr --coefficients c.nc --scores s.nc --score-thresholds 8")
    assert len(reads) == 60
    assert set(reads.values()) == {1}


def test_counting_reads_no_run_that_the_fit_does_not(command, reads):
    command("calibrate f --obs o -o p.nc --runs latest --window 5 --pooling regional")
    assert sorted(run for name, run in reads if name == "f") == list(range(24, 30))
    assert len(reads) <= 12


def test_a_resumed_job_reads_nothing_again(command, reads, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("gridemos.io.writing.output.write_netcdf", interrupt)
        command("calibrate f --obs o -o p.nc", status=130)
    reads.clear()
    said = command("calibrate f --obs o -o p.nc --resume")
    assert not reads
    assert f"{int(open_result('p.nc').tn_scale.count().compute())} of 360 cases" in said.out


def test_nothing_fitted_fails_and_replaces_nothing(command, pair):
    command(f"fit {pair} -o c.nc")
    before = Path("c.nc").read_bytes()
    said = command(f"fit {pair} -o c.nc --overwrite --window 3", status=3)
    assert "Nothing could be fitted (too few cases: 160)" in said.err
    assert Path("c.nc").read_bytes() == before
    assert sorted(os.listdir()) == ["c.nc", "fc.nc", "obs.nc"]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("-o fc.nc --overwrite", "is the input"),
        ("-o old.nc", "--overwrite"),
        ("-o p.txt", ".nc or .zarr"),
        ("-o p.nc --coefficients ./p.nc", "same file"),
        ("-o p.nc --keep lead", "--scores"),
        ("-o p.nc --period-how mean", "--period 24h"),
    ],
)
def test_bad_output_is_refused_before_input_is_opened(command, words, expected):
    for name in ("fc.nc", "old.nc"):
        Path(name).write_text("not opened")
    assert expected in command(f"calibrate fc.nc --obs none.nc {words}", status=1).err


def test_a_grid_goes_to_stations_in_fit_and_predict(command):
    grid = synthetic_grid(shape=(5, 6), days=25, members=4)[0]
    observed = synthetic_stations(stations=3, days=25)[1]
    write(grid, "fc.nc")
    write(observed, "obs.nc")
    said = command("fit fc.nc --obs obs.nc -o c.nc --interpolation-method nearest")
    assert "gridded forecast to the stations (nearest)" in said.err
    command("predict fc.nc --coefficients c.nc -o p.nc --interpolation-method nearest")
    assert_same("p.nc", grid.emos.at_stations(observed, method="nearest").emos.calibrate(observed))

    command("fit fc.nc --obs obs.nc -o r.nc --pooling regional")
    command("predict fc.nc --coefficients r.nc -o grid.nc --runs latest")
    command("predict fc.nc --coefficients r.nc -o sites.nc --stations obs.nc")
    assert open_result("grid.nc").tn_scale.size == 30
    assert open_result("sites.nc").sizes["station"] == 3


def test_fields_from_files(command, pair, stations):
    forecast, observed = stations
    ids = forecast.station.values
    height = xr.DataArray([5.0, 80.0, 20.0, 300.0], {"station": ids}, name="orography")
    kind = height.copy(data=["sea", "land", "sea", "land"])
    other = synthetic_stations(stations=4, days=40, members=3, leads=[24])[0]
    height.to_netcdf("h.nc")
    write(other, "other.nc")
    rows = [f"{station},{label}" for station, label in zip(ids, kind.values, strict=True)]
    Path("kinds.csv").write_text("\n".join(["id,surface", *rows[::-1]]))
    fields = "--predictors h=h.nc,other=other.nc"
    command(f"fit {pair} -o c.nc {fields} --pooling labels --pool-labels k=kinds.csv")
    command(f"predict fc.nc --coefficients c.nc -o p.nc {fields}")
    predictors = {"h": height, "other": other}
    options = {"predictors": predictors, "pooling": "labels", "pool_labels": kind}
    assert_same("p.nc", forecast.emos.calibrate(observed, **options))
    assert "is the input" in command(f"fit {pair} {fields} -o h.nc --overwrite", status=1).err
    assert "predictors orography" in command(f"fit {pair} -o d.nc --predictors h.nc").out
    unnamed = f"fit {pair} -o e.nc --pooling labels --pool-labels h.nc"
    assert "height=h.nc" in command(unnamed, status=1).err


def test_a_period_applies_to_both_sides_and_must_match_in_predict(command):
    cubes = synthetic_stations(stations=2, days=20, members=4, leads=[12, 24])
    write(cubes[0], "fc.nc")
    write(cubes[1], "obs.nc")
    period = "--period 24h --period-how mean"
    command(f"fit fc.nc --obs obs.nc -o c.nc {period}")
    command(f"predict fc.nc --coefficients c.nc -o p.nc {period}")
    forecast, observed = (cube.emos.over_period("24h", how="mean") for cube in cubes)
    assert_same("p.nc", forecast.emos.calibrate(observed))
    assert "Apply --period " in command("predict fc.nc --coefficients c.nc -o q.nc", status=1).err


def test_running_totals_are_deaccumulated_and_summed(command):
    cubes = synthetic_stations(stations=2, days=6, members=4, leads=[12, 24], gaps=False)
    rain = {"standard_name": "precipitation_amount", "long_name": "synthetic rain", "units": "mm"}
    steps, gauge = (cube.rename("tp").assign_attrs(rain) for cube in cubes)
    write(steps.copy(data=steps.values.cumsum(axis=1) / 1000).assign_attrs(units="m"), "fc.nc")
    write(gauge, "obs.nc")
    command("verify fc.nc --obs obs.nc --deaccumulate --period 24h --period-how sum -o v.nc")
    daily = (cube.emos.over_period("24h", how="sum") for cube in (steps, gauge))
    expected = float(next(daily).emos.crps(next(daily)).mean()) / 1000
    assert xr.load_dataset("v.nc").crps.item() == pytest.approx(expected, rel=1e-4)


def test_updates_equal_a_hindcast_and_keep_the_settings(command, pair, stations):
    forecast, observed = stations
    for name, runs in {"first": slice(2), "past": slice(2, 39), "today": slice(39, 40)}.items():
        write(forecast.isel({RUN: runs}), f"{name}.nc")
    said = command("update store first.nc --obs obs.nc --window 20", status=3)
    assert "The store keeps the input" in said.err
    command("update store past.nc --obs obs.nc")
    assert "4 of 4 cases" in command("update store today.nc -o p.nc").out
    assert_same("p.nc", forecast.emos.calibrate(observed, window=20, runs="latest"))
    assert "already holds 2024-02-09" in command("update store today.nc").err
    assert "--window 30 where" in command("update store today.nc --window 30", status=1).err
    assert "folder first" in command("update today.nc --obs obs.nc", status=1).err
    command("predict today.nc --coefficients store -o q.nc")
    assert_same("q.nc", open_result("p.nc"))


def test_products_in_a_folder_and_in_one_file(command, pair, stations):
    command(f"calibrate {pair} -o p.nc")
    wanted = "--quantile 0.1,0.9 --exceedance 8 --members fc.nc --mean"
    command(f"products p.nc -o made {wanted}")
    command(f"products p.nc -o all.zarr {wanted}")
    emos = open_result("p.nc").load().emos
    expected = {
        "quantile": emos.quantile([0.1, 0.9]),
        "exceedance": emos.exceedance([8.0]),
        "members": emos.members(stations[0]),
        "mean": emos.mean(),
    }
    for name, product in expected.items():
        assert_same(f"made/{name}.nc", product.to_dataset())
        assert_same("all.zarr", product.to_dataset())
    assert "holds no prediction" in command("products fc.nc -o other", status=1).err
    table = command(f"verify made/members.nc {pair}").out.partition(" common cases")[0]
    assert re.findall(r"^(members|raw) ", table, re.MULTILINE) == ["members", "raw"]

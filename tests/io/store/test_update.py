import json
import os
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from gridemos.datasets import synthetic_grid, synthetic_stations
from gridemos.errors import GridemosWarning, InputError
from gridemos.io.results import open_result
from gridemos.io.store import contents, cycle
from gridemos.io.store.contents import Contents
from gridemos.io.update import update
from gridemos.io.write import write
from gridemos.io.writing.durable import exclusive
from gridemos.io.writing.zarr_files import ChunkFiles
from gridemos.predict.calibrate import calibrate
from gridemos.predict.prediction import predict
from tests.io.store.daily import RUN, SHORT, assert_equals_hindcast, content, run_daily, same


def test_forty_daily_updates_equal_one_hindcast(store, data):
    run_daily(store, *data, window=15)
    expected = assert_equals_hindcast(store, *data, window=15)
    for plain in (xr.open_zarr(store, group="predictions"), xr.open_zarr(store / "predictions")):
        same(plain, expected)
    assert Contents.read(store).kept("statistics").size < 25
    same(predict(data[0][-1], open_result(store / "coefficients")), expected.isel({RUN: -1}))


@pytest.mark.parametrize(
    "options",
    [
        {"model": "tn-ln", "threshold": 6.0, "pooling": "regional", "obs_delay": "30h"},
        {"refit_every": "5d"},
        {"half_life": 4, "shrinkage": 3, "site_bias": True, "groups": "control"},
        {"predictors": ["neighbouring_leads", "latitude"], "spread_predictors": "squared_mean"}
        | {"pooling": "nearest", "pool_size": 3},
    ],
)
def test_other_models_equal_their_hindcast(store, data, options):
    forecast, observations = data[0][:24], data[1]
    delay = 30 if "obs_delay" in options else 0
    run_daily(store, forecast, observations, start=18, delay=delay, **SHORT, **options)
    assert_equals_hindcast(store, forecast, observations, **SHORT, **options)


def test_a_window_of_runs_keeps_what_a_silent_station_needs_and_no_more(store, data):
    forecast, observations = data[0], data[1].copy()
    observations[10:, 0] = np.nan
    options = {"window": 6, "window_unit": "runs", "min_cases": 5}
    run_daily(store, forecast, observations, start=35, **options)
    prediction = assert_equals_hindcast(store, forecast, observations, **options)
    assert prediction["tn_scale"][-1, :, 0].notnull().all()
    assert Contents.read(store).kept("statistics").size < 30


def test_two_runs_a_day_in_either_order(store):
    forecast, observations = synthetic_stations(stations=2, days=18, members=5, runs_per_day=2)
    update(store, forecast[:-4], observations, **SHORT)
    for run in (-4, -2, -3, -1):
        update(store, forecast[run], None)
    assert_equals_hindcast(store, forecast, observations, **SHORT)


def test_fields_come_from_the_store_if_static_and_from_each_day_if_not(store, data):
    forecast, observations = data[0][:21], data[1]
    height = forecast["latitude"].reset_coords(drop=True).copy(data=[3.0, 1, 4, 2])
    labels = height.copy(data=np.array(["coast", "coast", None, "hill"], object))
    options = {"pooling": "labels", "pool_labels": labels, "predictors": {"height": height}}
    update(store / "a", forecast[:20], observations, **SHORT, **options)
    update(store / "a", forecast[20], None)
    update(store / "a", forecast[20], None, **SHORT, **options)
    expected = calibrate(forecast, observations, **SHORT, **options)
    same(open_result(store / "a").drop_vars("pool_labels"), expected.drop_vars("pool_labels"))
    with pytest.raises(InputError, match="pool_labels="):
        update(store / "a", forecast[20], None, pool_labels=labels.fillna("hill"))

    other = {"predictors": {"other": forecast.max("realization", keep_attrs=True)}, "window": 15}
    update(store / "b", forecast[:20], observations, **other)
    with pytest.raises(InputError, match="'other'"):
        update(store / "b", forecast[20], None)
    update(store / "b", forecast[20], None, **other)
    assert_equals_hindcast(store / "b", forecast, observations, **other)


def test_a_large_grid_goes_through_dask_and_is_read_once(store, monkeypatch):
    monkeypatch.setattr(cycle, "_MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(contents, "_MOST_CASES", 12)
    monkeypatch.setattr(contents, "_MOST_SHARED_VALUES", 1)
    forecast, observations = synthetic_grid(shape=(4, 5), days=16, members=5)
    options = {"window": 6, "min_cases": 5, "window_unit": "runs", "pooling": "neighbourhood"}
    reads = []

    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    lazy = forecast.chunk({RUN: 1})
    lazy = lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data._meta))
    update(store, lazy[:15], observations[:-3].chunk(time=4), runs="latest", **options)
    today = update(store, lazy, observations)
    assert sorted(reads) == list(range(16))
    assert isinstance(today["status"].data, da.Array)
    same(today, calibrate(forecast, observations, runs="latest", **options))
    assert open_result(store).sizes[RUN] == 2
    assert not (store / "statistics/member_statistics/0.0.0.0.0").exists()


def test_a_large_store_may_start_without_observations(store, monkeypatch):
    monkeypatch.setattr(cycle, "_MOST_BYTES_IN_MEMORY", 0)
    forecast, observations = synthetic_grid(shape=(4, 5), days=9, members=5)
    with dask.config.set({"array.chunk-size": 64}):
        assert update(store, forecast[:2], None, **SHORT)["tn_scale"].isnull().all()
    today = update(store, forecast, observations, runs="latest")
    same(today, calibrate(forecast, observations, runs="latest", **SHORT))


def test_the_cost_does_not_grow_with_the_age_of_the_store(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_MOST_SHARED_VALUES", 128)
    forecast, observations = synthetic_stations(stations=80, days=61, members=4, leads=(24,))
    read, costs = ChunkFiles._read_chunk, []

    def counted(files, index):
        costs[-1] += 1
        return read(files, index)

    for age in (20, 60):
        folder = tmp_path / str(age)
        update(folder, forecast[:age], observations[: age - 1], runs="latest", **SHORT)
        costs.append(0)
        with monkeypatch.context() as patch:
            patch.setattr(ChunkFiles, "_read_chunk", counted)
            update(folder, forecast[age], observations[age - 1 : age])
        costs.append(len(os.listdir(folder / "statistics/member_statistics")))
    assert costs[:2] == costs[2:]


def test_repeating_a_day_changes_nothing(seeded, data):
    forecast, observations = data
    first = update(seeded, forecast[20], observations)
    before = content(seeded)
    xr.testing.assert_identical(update(seeded, forecast[20], observations, **SHORT), first)
    assert update(seeded, forecast[:20], observations).sizes[RUN] == 20
    assert update(seeded, None, observations).sizes[RUN] == 0
    assert content(seeded) == before


def test_late_and_corrected_observations_reach_later_fits_only(store, data):
    forecast, observations = data
    early = observations.copy()
    early[14:17, :2] = np.nan
    early[17, 3] += 2
    issued = update(store, forecast[:20], early, **SHORT)
    late = observations[14:18].copy()
    late[:, 2] = np.nan
    update(store, None, late)
    today = update(store, forecast[20], None)
    same(today, calibrate(forecast[:21], observations, **SHORT).isel({RUN: 20}))
    same(open_result(store).isel({RUN: slice(20)}), issued)
    assert not issued.equals(calibrate(forecast[:20], observations, **SHORT))


def test_observations_shaped_like_the_forecast(store, data):
    forecast, observations = data[0][:14], data[1]
    shaped = observations.reindex(time=np.unique(forecast[RUN] + forecast["forecast_period"]))
    shaped = shaped.sel(time=forecast[RUN] + forecast["forecast_period"])
    same(update(store, forecast, shaped, **SHORT), calibrate(forecast, observations, **SHORT))


def test_a_very_late_run_only_trains(store, data):
    forecast, observations = data
    update(store, forecast[:20].drop_isel({RUN: 14}), observations, **SHORT)
    with pytest.warns(GridemosWarning, match="No prediction is made for 1 run"):
        assert update(store, forecast[14], None).sizes[RUN] == 0
    expected = calibrate(forecast[:21], observations, **SHORT).isel({RUN: 20})
    same(update(store, forecast[20], None), expected)


def test_a_run_may_come_in_other_units_order_and_size(seeded, data):
    forecast, observations = data
    expected = calibrate(forecast[:21], observations, **SHORT).isel({RUN: 20})
    run = forecast[20, ::-1, :, [3, 0, 1]].transpose(..., "realization")
    with pytest.warns(GridemosWarning) as caught:
        today = update(seeded, (run * 3.6).assign_attrs(units="km/h"), None)
    assert ["km/h" in str(w.message) for w in caught] == [True, False]
    assert "S003" in str(caught[1].message)
    assert today["tn_scale"][:, 2].isnull().all()
    xr.testing.assert_allclose(today.drop_isel(station=2), expected.drop_isel(station=2), rtol=1e-4)

    with pytest.warns(GridemosWarning, match="lacks the leads 48h"):
        today = update(seeded, forecast[21, :2, :4], None)
    assert today["tn_scale"].notnull().any("station").values.tolist() == [True, True, False]
    assert today.attrs["ensemble_size"] == 4


def test_what_does_not_fit_the_store_is_refused_and_changes_nothing(seeded, data):
    forecast, observations = data
    before, today = content(seeded), forecast[20]
    later = today.assign_coords(forecast_period=today["forecast_period"] + np.timedelta64(96, "h"))
    for run, options, message in [
        (today, {"window": 9, "model": "ln"}, "model='ln' where the store has 'tn'; window=9"),
        (today, {"obs_delay": "6h"}, "obs_delay='6h'"),
        (today, {"groups": list("aabbcc")}, "groups="),
        (today, {"predictors": "season"}, "predictors="),
        (today, {"preset": "recommended"}, "half_life="),
        (later, {}, "leads 96h, 120h, 144h, .* They share none"),
        (today.assign_attrs(units="K"), {}, "Cannot convert"),
        (today.assign_attrs(standard_name="wind_speed_of_gust"), {}, "one store a quantity"),
        (forecast[19].copy(data=today.values), {}, "never rewritten"),
    ]:
        with pytest.raises(InputError, match=message):
            update(seeded, run, observations + 1, **options)
    with pytest.raises(TypeError, match="windw"):
        update(seeded, today, None, windw=8)
    with pytest.raises(InputError, match="daily store"):
        write(today, seeded / "inside.zarr")
    assert content(seeded) == before


def test_a_store_starts_only_in_a_new_folder_with_a_forecast(tmp_path, store, data):
    with pytest.raises(InputError, match="Start it with a forecast"):
        update(store, None, data[1])
    with pytest.raises(InputError, match="window=None"):
        update(store, *data, window=None)
    assert not store.exists()
    (tmp_path / "predictions").mkdir()
    with pytest.raises(InputError, match="did not make"):
        update(tmp_path, *data)
    assert os.listdir(tmp_path) == ["predictions"]


def test_observations_that_never_meet_a_forecast_are_reported(store, data):
    shifted = data[1].assign_coords(time=data[1]["time"] + np.timedelta64(30, "m"))
    update(store, data[0][0], shifted)
    with pytest.warns(GridemosWarning, match="no instant in common"):
        update(store, data[0][1:6], shifted)


def test_damage_and_newer_formats_are_named(seeded, data):
    chunk = seeded / "statistics/member_statistics/0.0.0.0"
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(InputError, match=f"{chunk.name} is missing, truncated"):
        update(seeded, data[0][20], None)
    contents = json.loads((seeded / ".zmetadata").read_text())
    contents["metadata"][".zattrs"]["gridemos_format"] = 99
    (seeded / ".zmetadata").write_text(json.dumps(contents))
    for use in (open_result, lambda path: update(path, data[0][20], None)):
        with pytest.raises(InputError, match="gridemos_format = 99"):
            use(seeded)
    (seeded / ".zmetadata").unlink()
    with pytest.raises(InputError, match="missing or truncated"):
        update(seeded, data[0][20], None)
    assert chunk.exists()


def test_updates_at_once_take_turns(seeded, data):
    forecast, observations = data
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: update(seeded, forecast[20:22], observations), range(3)))
    assert_equals_hindcast(seeded, forecast[:22], observations, **SHORT)
    with exclusive(seeded / ".unfinished", guarding=seeded), pytest.raises(InputError, match="Ano"):
        update(seeded, forecast[22], None, wait=0.1)


def by_valid_time(forecast):
    one = forecast.isel(forecast_period=1)
    time = (RUN, (one[RUN] + one["forecast_period"]).values, {"standard_name": "time"})
    return one.assign_coords(time=time).swap_dims({RUN: "time"})


def test_a_cube_by_valid_time_in_a_model_calendar(store, data):
    forecast = by_valid_time(data[0][:14]).drop_vars(RUN).convert_calendar("noleap")
    observations = data[1].convert_calendar("noleap")
    update(store, forecast[:13], observations, **SHORT)
    update(store, forecast[13], None)
    assert_equals_hindcast(store, forecast, observations, **SHORT)


def test_runs_whose_dimension_is_their_valid_time(store, data):
    forecast, observations = data[0][:9], data[1]
    for run in forecast:
        times = (run[RUN] + run["forecast_period"]).values
        run = run.assign_coords(forecast_period=times).rename(forecast_period="time")
        today = update(store, run, observations, **SHORT)
    expected = calibrate(forecast, observations, **SHORT).isel({RUN: -1})
    same(today.drop_vars("time"), expected)
    np.testing.assert_array_equal(today["time"], times)


def test_one_run_dated_far_ahead_costs_the_window_nothing(store, data):
    forecast, observations = data
    update(store, forecast[:20], observations, **SHORT)
    misdated = forecast[[20]].assign_coords({RUN: [np.datetime64("2042-01-21", "ns")]})
    assert update(store, misdated).tn_scale.isnull().all()
    expected = calibrate(forecast, observations, **SHORT).isel({RUN: 20})
    xr.testing.assert_allclose(update(store, forecast[20], observations), expected)


def test_swapped_arguments_are_explained(store, data):
    with pytest.raises(InputError, match=r"update\(store, forecast"):
        update(*data, store)
    with pytest.raises(InputError, match=r"write\(result, path"):
        write(store, data[0])


def test_a_store_on_a_url_is_refused(data):
    with pytest.raises(InputError, match=r"daily store cannot be at memory://store.*mounted path"):
        update("memory://store", *data)


@pytest.mark.parametrize("rows_per_chunk", [1, 7])
def test_seeding_reads_and_writes_only_what_a_window_needs(tmp_path, monkeypatch, rows_per_chunk):
    monkeypatch.setattr(contents, "_MOST_SHARED_ROWS", rows_per_chunk)
    forecast, observations = synthetic_stations(stations=2, days=121, members=4, leads=(24,))
    reads, written, write_chunk = [], [], ChunkFiles.write

    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    def counted(files, index, block):
        written.append(block.ndim)
        write_chunk(files, index, block)

    monkeypatch.setattr(ChunkFiles, "write", counted)
    lazy = forecast.chunk({RUN: 1})
    lazy = lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data._meta))
    update(tmp_path, lazy[:50], observations[:50], runs="latest", **SHORT)
    update(tmp_path, lazy[:120], observations[:120], runs="latest")
    assert len(reads) == len(set(reads)) < 2 * (SHORT["window"] + 8)
    assert written.count(4) < 2 * (SHORT["window"] + 8) / rows_per_chunk + 6
    reads.clear()
    today = update(tmp_path, lazy, observations)  # the runs that were never read count as known
    assert reads == [120]
    same(today, calibrate(forecast, observations, runs="latest", **SHORT))


def test_times_with_a_zone_are_stored_in_utc(store, data):
    forecast, observations = data[0][:12], data[1]
    zoned = forecast.indexes[RUN].tz_localize("UTC").tz_convert("Asia/Tokyo")
    update(store, forecast.assign_coords({RUN: zoned})[:11], observations, **SHORT)
    update(store, forecast[11], None)
    assert_equals_hindcast(store, forecast, observations, **SHORT)


def test_a_store_has_the_highest_format_of_its_tables(seeded, tmp_path, data):
    update(tmp_path / "newer", data[0][:3], None, refit_every="5d")
    formats = [Contents.read(root).documents[".zattrs"] for root in (seeded, tmp_path / "newer")]
    assert [attrs["gridemos_format"] for attrs in formats] == [1, 2]

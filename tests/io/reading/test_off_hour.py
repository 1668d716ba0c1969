"""Synthetic reports that were made off the hour."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridemos
from gridemos import open_observations
from gridemos.cli import main
from gridemos.errors import GridemosWarning, InputError
from tests.support import no_compute

RUN, WIND = "forecast_reference_time", "wind (m/s)"


@pytest.fixture(scope="module")
def archive():
    return gridemos.datasets.synthetic_stations(stations=3, days=16, leads=[24], gaps=False)


def reports(observed, minutes):
    """Rows in which all stations but the first report so many minutes after the hour."""
    rows = observed.to_dataframe(WIND).reset_index()[["time", "station", WIND]]
    rows.loc[rows.station != rows.station[0], "time"] += pd.Timedelta(minutes=minutes)
    return rows


@pytest.mark.parametrize("form", ["table", "array", "lazy"])
@pytest.mark.parametrize("minutes", [10, 45])
def test_each_hour_gets_the_nearest_usable_report_and_ties_the_earlier(form, minutes):
    generator = np.random.default_rng(minutes)
    times = pd.date_range("2024", periods=150, freq="5min")
    values = generator.gamma(3, 2, (times.size, 4))
    values[generator.random(values.shape) < 0.6] = np.nan
    values[generator.random(values.shape) < 0.1] = -999
    cube = xr.DataArray(values, {"time": times, "station": list("abcd")}, attrs={"units": "m/s"})
    source = {"table": cube.to_series().rename(WIND), "array": cube, "lazy": cube.chunk(time=40)}
    with no_compute():
        observed = open_observations(source[form], time_tolerance=f"{minutes}min")
    assert observed.sizes["time"] >= 13
    for hour, row in zip(observed.indexes["time"], observed.values, strict=True):
        for value, series in zip(row, values.T, strict=True):
            usable = [(abs(t - hour), t, v) for t, v in zip(times, series, strict=True) if v > 0]
            distance, _, nearest = min(usable)
            np.testing.assert_equal(value, nearest if distance.seconds <= 60 * minutes else np.nan)


def test_training_waits_for_the_tolerance_whenever_the_reports_came(archive):
    forecast, observed = archive
    early = open_observations(reports(observed, -10), time_tolerance="10min")
    expected = forecast.emos.calibrate(observed, window=12, obs_delay="10min")
    xr.testing.assert_allclose(forecast.emos.calibrate(early, window=12), expected)


@pytest.mark.parametrize("options", [{"window": 12}, {"preset": "auto"}])
def test_a_late_report_changes_no_earlier_forecast(archive, tmp_path, options):
    forecast, observed = archive
    rows = reports(observed, -10)
    rows.loc[rows.index[-1], "time"] += pd.Timedelta("15min")
    known, whole = (open_observations(r, time_tolerance="10min") for r in (rows[:-1], rows))
    daily = gridemos.update(tmp_path, forecast, known, **options)
    assert (daily.status[-1] == 0).any()
    xr.testing.assert_allclose(daily, forecast.emos.calibrate(whole, **options))


def test_lazy_stations_that_miss_the_hour_are_pointed_out_when_computed(archive):
    forecast, observed = archive
    early = open_observations(reports(observed, -10)).chunk(time=5, station=1)
    with no_compute():
        scores = forecast.emos.crps(early)
    with pytest.warns(GridemosWarning, match="2 of 3 locations.*time_tolerance"):
        assert scores.compute().count() == 16
    forecast.emos.crps(early.fillna(1)).compute()


@pytest.mark.parametrize("form", ["table", "array", "lazy"])
def test_totals_that_the_tolerance_drops_are_pointed_out(form):
    times = pd.date_range("2024", periods=60, freq="10min")
    rain = xr.DataArray(np.full(60, 0.1), {"time": times}, name="precip")
    convert = {"table": xr.DataArray.to_series, "array": xr.DataArray.copy}
    convert = convert.get(form, xr.DataArray.chunk)
    with pytest.warns(GridemosWarning, match="keeps 10 of 60 reports"):
        open_observations(convert(rain), time_tolerance="5min", units="mm")
    open_observations(convert(rain[5::6]), time_tolerance="10min", units="mm")


def test_a_report_made_after_the_issue_time_never_trains_that_run(archive):
    forecast, observed = archive
    issued = forecast[RUN].values[-2]
    changed = observed.where(observed.time != issued, observed + 5)
    late = [open_observations(reports(o, 5), time_tolerance="10min") for o in (observed, changed)]
    for learn in (
        lambda obs: forecast.emos.calibrate(obs, window=12).tn_location,
        lambda obs: forecast.emos.climatology(obs, window=12),
    ):
        one, other = map(learn, late)
        xr.testing.assert_equal(one.sel({RUN: issued}), other.sel({RUN: issued}))
        assert not one.isel({RUN: -1}).equals(other.isel({RUN: -1}))


def test_tuning_waits_for_late_reports(archive):
    forecast, observed = archive
    late = open_observations(reports(observed, 5), time_tolerance="10min")
    found = forecast.emos.tune(late, windows=[12])
    expected = forecast.emos.tune(observed, windows=[12], obs_delay="10min")
    assert found.best == expected.best
    assert found.best["obs_delay"] == "10min"


def test_the_store_waits_for_late_reports_that_it_was_given_earlier(archive, tmp_path):
    forecast, observed = archive
    late = open_observations(reports(observed, 5), time_tolerance="10min")
    gridemos.update(tmp_path, forecast[:14], observed[:5], window=12, obs_delay="0h", runs="latest")
    gridemos.update(tmp_path, None, late)
    today = gridemos.update(tmp_path, forecast[14:], obs_delay="0h")
    expected = forecast.emos.calibrate(late, window=12).isel({RUN: slice(14, None)})
    assert expected.tn_location.notnull().all()
    np.testing.assert_allclose(today.tn_location, expected.tn_location, rtol=1e-5)


def test_stations_that_miss_the_hour_are_pointed_out(archive, tmp_path):
    forecast, observed = archive
    early = open_observations(reports(observed, -10))
    with pytest.warns(GridemosWarning, match="2 of 3 locations.*time_tolerance"):
        forecast.emos.crps(early)
    with pytest.warns(GridemosWarning, match="2 of 3 locations.*time_tolerance"):
        gridemos.update(tmp_path, forecast, early, window=12, runs="latest")
    with pytest.raises(InputError, match=r"No overlap.*time_tolerance"):
        forecast.emos.crps(early.isel(station=[1, 2]).dropna("time"))
    with pytest.warns(GridemosWarning, match=r"2 of the stations \(.*\) have no report within"):
        open_observations(reports(observed, -20), time_tolerance="10min")


def test_the_flag(archive, tmp_path, capsys):
    archive[0].to_netcdf(tmp_path / "forecast.nc")
    reports(archive[1], -10).to_csv(tmp_path / "metar.csv", index=False)
    line = ["inspect", str(tmp_path / "forecast.nc"), "--obs", str(tmp_path / "metar.csv")]
    main(line)
    assert "give --time-tolerance 10min" in capsys.readouterr().out
    main([*line, "--time-tolerance", "10min"])
    assert "3 of 3 (100.0%) have a pair" in capsys.readouterr().out


def test_the_wait_outlives_what_users_do_to_the_observations(archive):
    forecast, observed = archive
    late = open_observations(reports(observed, 5), time_tolerance="10min")
    for changed in (
        late.reset_coords(drop=True),
        late.drop_attrs(deep=False).assign_attrs(units=late.units),
        open_observations(late, time_tolerance="1min"),
    ):
        assert forecast.emos.fit(changed, window=12, runs="latest").obs_delay == "10min"

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.cube.cf.bounds import fold_bounds, unfold_bounds
from gridemos.cube.pairing import pair
from gridemos.cube.time.periods import check_periods, over_period
from gridemos.datasets import synthetic_stations
from gridemos.errors import GridemosWarning, InputError
from tests.support import no_compute

RUN, LEAD = "forecast_reference_time", "forecast_period"
HOUR = np.timedelta64(1, "h")


@pytest.fixture(scope="module")
def cubes():
    return synthetic_stations(stations=2, days=6, members=3, runs_per_day=2, leads=range(0, 55, 6))


def by_lead(leads, values=None):
    coords = {
        LEAD: (LEAD, leads, {"units": "hours"}),
        RUN: np.datetime64("2024-01-01", "ns"),
    }
    return xr.DataArray(np.array(leads if values is None else values, float), coords, LEAD)


def series(times, values):
    return xr.DataArray(np.array(values, float), {"time": times}, "time")


@pytest.mark.parametrize("how", ["max", "mean"])
def test_members_are_reduced_along_their_leads(cubes, how):
    forecast = cubes[0]
    result = over_period(forecast, "24h", how=how)
    assert (result[LEAD] / HOUR).values.tolist() == [24, 48]
    assert result.dims == forecast.dims
    np.testing.assert_allclose(result[:, 1], getattr(np, how)(forecast.values[:, 5:9], 1), 1e-6)
    bounds = unfold_bounds(result.to_dataset())[result[LEAD].attrs["bounds"]]
    assert (bounds / HOUR).values.tolist() == [[0, 24], [24, 48]]
    assert result.attrs["cell_methods"] == {"max": "time: maximum", "mean": "time: mean"}[how]


def test_periods_of_both_runs_of_a_day_pair_exactly(cubes):
    forecast, observations = cubes
    daily = over_period(forecast, "24h")
    paired = pair(over_period(observations, "24h"), daily)
    perfect = over_period(pair(observations, forecast), "24h")
    np.testing.assert_array_equal(paired, perfect)
    assert paired.notnull().mean() > 0.7


@pytest.mark.parametrize("seed", range(6))
def test_observations_agree_with_pandas_for_any_gaps_order_and_chunks(seed):
    random = np.random.default_rng(seed)
    how, share = ["max", "mean"][seed % 2], [1, 0.5, 0.75][seed % 3]
    full = pd.Series(random.gamma(3, 2, 200), pd.date_range("2024-01-01", periods=200, freq="h"))
    full[random.random(200) < 0.08] = np.nan
    full.iloc[60:90] = np.nan
    expected = full.rolling(8, min_periods=int(8 * share)).agg(how).dropna()
    kept = full.dropna().sample(frac=1, random_state=seed)
    observed = series(kept.index, kept)
    for cube in (observed, observed.chunk(time=int(random.integers(3, 50)))):
        with no_compute():
            result = over_period(cube, "8h", how=how, min_share=share)
        found = result.to_series().dropna()[: full.index[-1]]
        assert found.index.tolist() == expected.index.tolist()
        np.testing.assert_allclose(found, expected)


def test_steps_may_lengthen_but_a_missing_lead_is_a_gap():
    mixed = by_lead([0, 3, 6, 12, 18, 24], [9, 1, 3, 4, 5, 7])
    assert over_period(mixed, "12h", how="mean").values.tolist() == [3, 6]
    gappy = by_lead([0, 6, 12, 18, 30, 36, 42, 48])
    np.testing.assert_array_equal(over_period(gappy, "12h"), [12, np.nan, 36, 48])
    lenient = over_period(gappy, "12h", min_share=0.5)
    assert lenient.values.tolist() == [12, 18, 36, 48]
    assert lenient[LEAD].values.tolist() == [12, 24, 36, 48]


def test_every_and_offset_place_the_ends():
    forecast = by_lead(list(range(0, 61, 6)))
    assert over_period(forecast, "24h", offset="6h").values.tolist() == [30, 54]
    assert over_period(forecast, "24h", every="12h").values.tolist() == [24, 36, 48, 60]


def test_valid_times_follow_the_leads(cubes):
    forecast = cubes[0].assign_coords(valid_time=cubes[0][RUN] + cubes[0][LEAD])
    result = over_period(forecast.chunk({LEAD: 1}), "24h")
    assert (result.valid_time == result[RUN] + result[LEAD]).all()
    np.testing.assert_array_equal(result, over_period(cubes[0], "24h"))


@pytest.mark.parametrize("options", [{}, {"calendar": "360_day"}, {"tz": "Etc/GMT-2"}])
def test_an_ensemble_by_valid_time_has_days_that_end_at_00_utc(options):
    start = "2024-01-01 03:00" if "tz" in options else "2024-01-01 01:00"
    times = xr.date_range(start, periods=48, freq="h", **options)
    result = over_period(series(times, range(48)).expand_dims(member=2), "1D")
    assert result.values.tolist() == [[23, 47]] * 2
    assert result.time.dt.day.values.tolist() == [2, 3]


def test_reports_off_the_hour_and_extra_reports():
    times = pd.date_range("2024-01-01 00:50", periods=6, freq="h")
    extra = series(times.insert(1, times[0] + pd.Timedelta("25min")), [1, 8, 2, 3, 4, 5, 6])
    assert over_period(extra, "3h", every="3h").values.tolist() == [8, 6]
    assert over_period(extra, "3h", every="3h", how="mean").values.tolist() == [3, 5]


def test_values_labelled_by_the_start_of_their_bounds():
    times = pd.date_range("2024-01-01", periods=6, freq="h")
    dataset = series(times, range(6)).to_dataset(name="gust")
    dataset["edges"] = (("time", "nv"), np.column_stack([times, times + HOUR]))
    dataset.time.attrs["bounds"] = "edges"
    result = over_period(fold_bounds(dataset).gust, "3h", every="3h")
    assert result.values.tolist() == [2, 5]
    assert result.time.dt.hour.values.tolist() == [3, 6]


def test_a_sentinel_is_a_gap_not_a_maximum():
    forecast = by_lead([6, 12, 18, 24], [3, 9999, 5, 4]).assign_attrs(units="m/s")
    assert np.isnan(over_period(forecast, "24h").item())
    assert over_period(forecast, "24h", min_share=0.7).item() == 5


def test_periods_do_not_pair_with_instants_or_other_periods(cubes):
    forecast, observations = cubes
    daily, observed = over_period(forecast, "24h"), over_period(observations, "24h")
    check_periods(observed, daily)
    for source, like in [
        (observations, daily),
        (observed, forecast),
        (over_period(observations, "12h"), daily),
        (over_period(observations, "24h", how="mean"), daily),
    ]:
        with pytest.raises(InputError, match="over_period"):
            check_periods(source, like)
    once_a_day = observations[::4]
    with pytest.warns(GridemosWarning, match="taken to be"):
        check_periods(once_a_day, daily)
    check_periods(once_a_day.assign_attrs(cell_methods="time: maximum"), daily)


def test_unusable_requests_say_why(cubes):
    forecast, observations = cubes
    for cube, period, options, message in [
        (forecast, "8h", {}, "whole number"),
        (forecast, "5D", {}, "No period"),
        (forecast, 24, {}, "unit"),
        (forecast, "24h", {"how": "sum"}, "how"),
        (forecast, "24h", {"min_share": 0}, "min_share"),
        (forecast[:, :1], "24h", {}, "several leads"),
        (over_period(observations, "24h"), "48h", {}, "already"),
    ]:
        with pytest.raises(InputError, match=message):
            over_period(cube, period, **options)
    with pytest.warns(GridemosWarning, match="only one"):
        over_period(forecast, "6h")


def test_daily_maxima_of_real_runs_and_observations(gefs):
    forecast, observations = gefs
    daily = over_period(forecast[:200], "24h")
    paired = pair(over_period(observations, "24h"), daily).sel({LEAD: 48}).dropna(RUN)
    assert set(paired[RUN].dt.hour.values) == {0, 12}
    for case in paired[::15]:
        issued = case[RUN].values
        assert case == observations.sel(time=slice(issued + 25 * HOUR, issued + 48 * HOUR)).max()

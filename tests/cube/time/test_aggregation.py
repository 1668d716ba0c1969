import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.cube.cf.bounds import fold_bounds, unfold_bounds
from gridemos.cube.pairing import pair
from gridemos.cube.time.aggregation import deaccumulate, over_period
from gridemos.datasets import synthetic_stations
from gridemos.errors import GridemosWarning, InputError
from tests.cube.time.ranges import HOUR, LEAD, RUN, by_range, ranges_of
from tests.support import no_compute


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


@pytest.mark.parametrize("how", ["max", "mean", "min"])
def test_members_are_reduced_along_their_leads(cubes, how):
    forecast = cubes[0]
    result = over_period(forecast, "24h", how=how)
    assert (result[LEAD] / HOUR).values.tolist() == [24, 48]
    assert result.dims == forecast.dims
    np.testing.assert_allclose(result[:, 1], getattr(np, how)(forecast.values[:, 5:9], 1), 1e-6)
    bounds = unfold_bounds(result.to_dataset())[result[LEAD].attrs["bounds"]]
    assert (bounds / HOUR).values.tolist() == [[0, 24], [24, 48]]
    assert result.attrs["cell_methods"] == "time: " + {"max": "maximum", "min": "minimum"}.get(
        how, how
    )


def test_periods_of_both_runs_of_a_day_pair_exactly(cubes):
    forecast, observations = cubes
    daily = over_period(forecast, "24h")
    paired = pair(over_period(observations, "24h"), daily)
    perfect = over_period(pair(observations, forecast), "24h")
    np.testing.assert_array_equal(paired, perfect)
    assert paired.notnull().mean() > 0.7


@pytest.mark.parametrize("seed", range(12))
def test_observations_agree_with_pandas_for_any_gaps_order_and_chunks(seed):
    random = np.random.default_rng(seed)
    how, share = ["max", "mean", "min", "sum"][seed % 4], [1, 0.5, 0.75][seed % 3]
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
    pair(observed, daily)
    for source, like in [
        (observations, daily),
        (observed, forecast),
        (over_period(observations, "12h"), daily),
        (over_period(observations, "24h", how="mean"), daily),
    ]:
        with pytest.raises(InputError, match="over_period"):
            pair(source, like)
    once_a_day = observations[::4]
    with pytest.warns(GridemosWarning, match="taken to be"):
        pair(once_a_day, daily)
    pair(once_a_day.assign_attrs(cell_methods="time: maximum"), daily)


def test_unusable_requests_say_why(cubes):
    forecast, observations = cubes
    for cube, period, options, message in [
        (forecast, "8h", {}, "whole number"),
        (forecast, "5D", {}, "No period"),
        (forecast, 24, {}, "unit"),
        (forecast, "24h", {"how": "median"}, "how"),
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


BUCKETS = [(0, 3), (0, 6), (6, 9), (6, 12)]


def test_means_of_buckets_weigh_by_their_true_ranges():
    means = by_range(BUCKETS, [2, 6, 2, 6], "mean")
    assert over_period(means, "12h", how="mean").values.tolist() == [6]
    assert over_period(means, "3h", how="mean").values.tolist() == [2, 10, 2, 10]
    assert deaccumulate(means).values.tolist() == [2, 10, 2, 10]
    with pytest.raises(InputError, match=r"overlap.*deaccumulate"):
        over_period(means, "12h", how="max")


def test_maxima_of_buckets_give_only_the_periods_that_they_cover():
    maxima = by_range(BUCKETS, [5, 20, 7, 9], "maximum")
    assert over_period(maxima, "6h").values.tolist() == [20, 9]
    with pytest.warns(GridemosWarning, match="leads 6h, 12h"):
        np.testing.assert_array_equal(over_period(maxima, "3h"), [5, np.nan, 7])


def test_four_hourly_maxima_are_no_daily_maximum():
    ranges = [(end - 1, end) for end in (6, 12, 18, 24)]
    with pytest.raises(InputError, match="No period of 24h"):
        over_period(by_range(ranges, [1, 4, 2, 3], "maximum"), "24h")
    assert over_period(by_range(ranges, [1, 4, 2, 3], "maximum"), "24h", min_share=0.1) == 4
    with pytest.warns(GridemosWarning, match="sample"):
        assert over_period(by_range(ranges, [1, 4, 2, 3], "mean"), "24h", how="mean") == 2.5


def test_ranges_that_lengthen_with_lead():
    ranges = [(0, 0), (0, 1), (1, 2), (2, 3), (3, 6), (6, 12)]
    gusts = by_range(ranges, [99, 1, 5, 2, 4, 3], "maximum")
    assert over_period(gusts, "6h").values.tolist() == [5, 3]
    with pytest.warns(GridemosWarning, match="leads 9h, 12h"):
        assert over_period(gusts, "3h").values.tolist() == [5, 4]


@pytest.mark.parametrize("layout", ["since the start", "buckets", "rolling", "steps"])
@pytest.mark.parametrize("how", ["sum", "mean"])
def test_any_ranges_give_the_total_or_mean_of_the_hours_behind_them(layout, how):
    hourly = np.random.default_rng(1).gamma(0.5, 2, 48)
    first = {
        "since the start": lambda end: 0,
        "buckets": lambda end: (end - 1) // 6 * 6,
        "rolling": lambda end: max(0, end - 6),
        "steps": lambda end: end - 3,
    }[layout]
    ranges = [(first(end), end) for end in range(3, 49, 3)]
    values = [getattr(hourly[a:b], how)() for a, b in ranges]
    cube = by_range(ranges, values, how, "rain", units="mm" if how == "sum" else "mm/h")
    for each in (cube, cube[::-1].chunk(1), cube.chunk(5)):
        with no_compute():
            result = over_period(each, "12h", how=how)
        np.testing.assert_allclose(result, getattr(hourly.reshape(4, 12), how)(axis=1))
        if layout != "rolling":
            with no_compute():
                steps = deaccumulate(each)
            np.testing.assert_allclose(steps, getattr(hourly.reshape(16, 3), how)(axis=1))
            assert ranges_of(steps) == [(end - 3, end) for end in range(3, 49, 3)]
            np.testing.assert_array_equal(deaccumulate(steps), steps)
    if layout == "rolling":
        with pytest.raises(InputError, match="common start"):
            deaccumulate(cube)


def totals(values, units="mm"):
    return by_lead([0, 6, 12, 24], values).rename("tp").assign_attrs(units=units)


def test_totals_without_bounds_count_from_the_start_of_the_run():
    steps = deaccumulate(totals([0, 2, 2, 7]))
    assert steps.values.tolist() == [2, 0, 5]
    assert steps[LEAD].values.tolist() == [6, 12, 24]
    assert steps.attrs["cell_methods"] == "time: sum"
    assert over_period(steps, "12h", how="sum").values.tolist() == [2, 5]
    for values in ([10, 12, 12, 17], [np.nan, 2, 2, 7]):
        assert deaccumulate(totals(values)).values.tolist() == [2, 0, 5]
    assert deaccumulate(totals([0, 2, 2, 7])[1:]).values.tolist() == [2, 0, 5]
    np.testing.assert_array_equal(deaccumulate(totals([0, 2, np.nan, 7])), [2, np.nan, np.nan])


@pytest.mark.parametrize(("units", "scale"), [("mm", 1), ("m", 1e-3), ("kg m-2", 1)])
def test_packing_errors_become_zero_and_resets_are_an_error(units, scale):
    assert deaccumulate(totals(scale * np.array([0, 0.5, 0.46, 3]), units))[1] == 0
    reset = totals(scale * np.array([0, 4, 1, 3]), units)
    for cube in (reset, reset.chunk(2)):
        with pytest.raises(InputError, match=r"falls by up to.*bounds"):
            deaccumulate(cube).compute()


def test_a_total_with_a_sign_may_fall():
    flux = totals([0, 5e5, 1e5, 2e5], "J m-2").assign_attrs(long_name="Surface sensible heat flux")
    assert deaccumulate(flux.rename("sshf")).values.tolist() == [5e5, -4e5, 1e5]


@pytest.mark.parametrize(
    ("name", "units"),
    [("rain", "mm/h"), ("x", "kg m-2 s-1"), ("x", "W m**-2"), ("prate", ""), ("t2m", "K")],
)
def test_a_rate_is_never_summed_as_an_amount(name, units):
    cube = totals([0, 1, 2, 3], units).rename(name)
    for action in (deaccumulate, lambda each: over_period(each, "12h", how="sum")):
        with pytest.raises(InputError, match="is for amounts"):
            action(cube)


def test_summing_totals_since_the_start_warns():
    rain = np.random.default_rng(0).normal(0, 2, (20, 8)).clip(0)
    cube = by_lead(list(range(6, 49, 6))).expand_dims(member=20).assign_attrs(units="mm")
    summed = over_period(cube.copy(data=rain), "24h", how="sum")
    np.testing.assert_allclose(summed, rain.reshape(20, 2, 4).sum(axis=-1))
    with pytest.warns(GridemosWarning, match="deaccumulate"):
        over_period(cube.copy(data=rain.cumsum(axis=1)), "24h", how="sum")

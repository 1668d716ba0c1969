"""Different quantities, levels and periods never meet in silence."""

import contextlib

import numpy as np
import pytest
import xarray as xr

import gridemos
from gridemos.cube.cf.bounds import unfold_bounds
from gridemos.cube.pairing import pair
from gridemos.cube.time.periods import time_method
from gridemos.datasets import synthetic_stations
from gridemos.errors import GridemosWarning, InputError
from tests.cube.time.ranges import HOUR, LEAD, RUN, with_bounds
from tests.support import no_compute

DAY = 24 * HOUR
HEIGHT = {"standard_name": "height", "units": "m"}


@pytest.fixture(scope="module")
def cubes():
    return synthetic_stations(stations=2, days=30, members=4, gaps=False)


def named(array, name, **attrs):
    return array.drop_attrs(deep=False).rename(name).assign_attrs({"units": "m s-1"} | attrs)


def at_height(array, value, name="height", **attrs):
    return array.assign_coords({name: ((), value, attrs or HEIGHT)})


def daily(array, label=1.0, hours=24, method="maximum"):
    name = LEAD if LEAD in array.dims else "time"
    ends = array[name].values
    array = array.assign_attrs(cell_methods=f"time: {method}")
    return with_bounds(array, name, ends - hours * HOUR, ends, label)


CHANGES = {
    "wind_speed_of_gust": lambda a: named(a, "x", standard_name="wind_speed_of_gust"),
    "fg10": lambda a: named(a, "fg10"),
    "eastward wind": lambda a: named(a, "x", long_name="10 metre U wind component"),
    "100 m": lambda a: named(a, "si100"),
    "80 m": lambda a: at_height(a, 80.0, "heightAboveGround", units="m"),
    "850 hPa": lambda a: at_height(a, 85000.0, "plev", units="Pa"),
}


@pytest.mark.parametrize("said", CHANGES)
def test_another_quantity_or_level_is_named_wherever_two_arrays_meet(cubes, said):
    forecast, observations = cubes
    change, both = CHANGES[said], rf"(?=.*{said})(?=.*(wind_speed\b|10 m))"
    with pytest.warns(GridemosWarning, match=both), no_compute():
        pair(change(observations).chunk(), forecast.chunk())
    coefficients = forecast.emos.fit(observations, window=10)
    with pytest.warns(GridemosWarning, match=both):
        change(forecast).emos.predict(coefficients)
    prediction = forecast.emos.predict(coefficients)
    with pytest.warns(GridemosWarning, match=both):
        prediction.emos.members(change(forecast))


def test_other_names_for_the_same_thing_are_quiet(cubes):
    forecast, observations = cubes
    for name in ("FF", "si10", "sknt", "value", "wind", None):
        pair(named(observations, name), forecast)
    pair(at_height(observations, 1000, standard_name="height", units="cm"), forecast)
    pair(
        at_height(observations, 345.0, "altitude", units="m"),
        at_height(forecast, 3.0, "altitude", units="m"),
    )
    air = {"units": "K", "standard_name": "air_temperature"}
    pair(at_height(named(observations, "T", **air), 1.5), named(forecast, "t2m", units="K"))
    rain = named(forecast, "x", standard_name="precipitation_amount", units="kg m-2")
    gauge = named(
        observations, "y", standard_name="lwe_thickness_of_precipitation_amount", units="mm"
    )
    np.testing.assert_array_equal(pair(gauge, rain), pair(observations, forecast))


def test_a_rate_without_units_is_not_taken_for_an_amount(cubes):
    forecast, observations = (each.drop_attrs(deep=False) for each in cubes)
    with pytest.warns(GridemosWarning, match="amount.*rate"):
        pair(observations.rename("prate"), forecast.rename("tp"))


def test_directions_are_refused_but_interpolated_on_the_circle(cubes):
    forecast, observations = (named(each, "wdir10", units="degrees") for each in cubes)
    for verb in ("crps", "verify", "fit", "calibrate"):
        with pytest.raises(InputError, match="direction"):
            getattr(forecast.chunk().emos, verb)(observations)
    for call in (forecast.emos.mean, lambda: forecast.emos.over_period("48h", how="mean")):
        with pytest.warns(GridemosWarning, match="direction, which near north"):
            call()
    with pytest.warns(GridemosWarning, match="If it is a direction"):
        pair(observations.rename("x"), forecast.rename("x"))

    coords = {"latitude": [50.0, 51.0], "longitude": [0.0, 1.0]}
    grid = xr.DataArray([[350.0, 10.0]] * 2, coords, name="wdir", attrs={"units": "degree"})
    places = {"latitude": ("station", [50.5] * 3), "longitude": ("station", [0.0, 0.5, 1.0])}
    for each in (grid, grid.chunk(1)):
        found = each.emos.at_stations(xr.Dataset(coords=places))
        np.testing.assert_allclose(found, [350, 0, 10], atol=1e-8)


@pytest.mark.parametrize(
    ("text", "method"),
    [
        ("area: mean", None),
        ("time: area: mean", "mean"),
        ("time: mean (interval: 10 minutes) valid_time: max", "maximum"),
        ("step: sum (comment: time: point) height: mean", "sum"),
    ],
)
def test_cell_methods(text, method):
    assert time_method(text) == method


@pytest.mark.parametrize("forecast_label", [0, 0.5, 1])
@pytest.mark.parametrize("observed_label", [0, 0.5, 1])
def test_the_place_of_the_labels_changes_neither_pairs_nor_training(
    cubes, forecast_label, observed_label
):
    forecast, observations = cubes
    options = {"window": 10, "obs_delay": "6h"}
    expected = forecast.emos.calibrate(observations, **options)
    own, observed = daily(forecast, forecast_label), daily(observations, observed_label)
    prediction = own.emos.calibrate(observed, **options)
    np.testing.assert_array_equal(prediction.tn_location, expected.tn_location)
    np.testing.assert_array_equal(prediction.emos.crps(observed), expected.emos.crps(observations))
    assert (prediction[LEAD] == own[LEAD]).all()


def test_bounds_in_a_dataset_in_numbers_and_on_valid_times(cubes):
    forecast, observations = cubes
    expected = pair(observations, forecast).values
    dataset = unfold_bounds(daily(observations, 0).to_dataset()).reset_coords("edges")
    hours = forecast[LEAD].values / HOUR
    numeric = with_bounds(daily(forecast), LEAD, hours - 24, hours, 0.5)
    numeric[LEAD].attrs["units"] = "hours"
    np.testing.assert_array_equal(pair(dataset, numeric), expected)

    valid = forecast[RUN] + forecast[LEAD]
    dated = forecast.assign_coords(time=valid).assign_attrs(cell_methods="time: maximum")
    dated = with_bounds(dated, "time", valid.values - DAY, valid.values)
    np.testing.assert_array_equal(pair(dataset, dated), expected)
    coefficients = dated[:10].emos.fit(dataset, window=None)
    with pytest.warns(GridemosWarning, match="over 6h.*over 24h"):
        daily(forecast, hours=6)[15:16].emos.predict(coefficients)

    with pytest.warns(GridemosWarning, match="named but not there"):
        pair(dataset.wind_speed, dated)


def test_bounds_around_an_instant_move_nothing(cubes):
    forecast, observations = cubes
    times, expected = observations.time.values, pair(observations, forecast)
    for attrs in ({}, {"cell_methods": "time: point"}, {"cell_methods": "time: mean"}):
        array = with_bounds(observations, "time", times - HOUR // 12, times + HOUR // 12, 0.5)
        np.testing.assert_array_equal(pair(array.assign_attrs(attrs), forecast), expected)
    ten_minutes = daily(observations, hours=1 / 6, method="mean")
    pair(ten_minutes, forecast.assign_attrs(cell_methods="time: point"))


def test_gaps_that_were_filled_have_the_bounds_of_the_rest(cubes):
    forecast, observations = cubes
    observed = daily(observations, 0)
    filled = observed.drop_isel(time=5).reindex_like(observed)
    expected = pair(observations.drop_isel(time=5), forecast)
    np.testing.assert_array_equal(pair(filled, daily(forecast)), expected)


def test_times_that_were_shifted_without_their_bounds(cubes):
    forecast, observations = cubes
    observed = daily(observations)
    shifted = observed.assign_coords(time=observed.time.copy(data=observed.time.values + DAY))
    with pytest.warns(GridemosWarning, match="do not enclose"):
        paired = pair(shifted, daily(forecast))
    np.testing.assert_array_equal(paired[1:], pair(observations, forecast)[:-1])


def test_other_periods_and_methods_are_named(cubes):
    forecast, observations = cubes
    peak = forecast.assign_attrs(cell_methods="time: maximum")
    for own, observed, said in [
        (daily(forecast), daily(observations, hours=1), "over 24h.*over 1h"),
        (daily(forecast), daily(observations, method="mean"), "maximum.*mean"),
        (peak, observations.assign_attrs(cell_methods="time: mean"), "maximum.*mean"),
        (peak, observations, "maximum.*plain values"),
        (daily(forecast), observations, "taken to be such"),
        (forecast, daily(observations), "taken to be such"),
    ]:
        with pytest.warns(GridemosWarning, match=said), no_compute():
            pair(observed.chunk(), own.chunk())
    with pytest.raises(InputError, match=r"sum over 24h.*sum over 6h"):
        pair(daily(observations, hours=6, method="sum"), daily(forecast, method="sum"))

    leads = forecast[LEAD].values
    since_start = with_bounds(daily(forecast, method="sum"), LEAD, 0 * leads, leads)
    with pytest.warns(GridemosWarning, match="deaccumulate"):
        pair(daily(observations, method="sum"), since_start)

    instants = forecast.assign_attrs(cell_methods="time: point").emos.fit(observations, window=10)
    with pytest.warns(GridemosWarning, match="maximum.*instants"):
        peak.emos.predict(instants)


def test_a_fit_that_states_no_period_warns_of_a_forecast_that_does(cubes, tmp_path):
    forecast, observations = cubes
    coefficients = forecast.emos.fit(observations, window=10)
    gridemos.update(tmp_path, forecast[:-1], observations, window=10)
    peak = forecast.assign_attrs(cell_methods="time: maximum")
    for other in (peak, daily(forecast), daily(forecast, method="mean")):
        with pytest.warns(GridemosWarning, match="Different periods.*plain values"):
            other.emos.predict(coefficients)
    with pytest.warns(GridemosWarning, match="Different periods.*plain values"):
        gridemos.update(tmp_path, peak[-1])
    forecast.assign_attrs(cell_methods="time: point").emos.predict(coefficients)
    daily(forecast, hours=1 / 6, method="mean").emos.predict(coefficients)
    peak.emos.predict(coefficients.assign_attrs(forecast_name="wind_speed_max"))


def test_totals_at_other_steps_are_named():
    cubes = synthetic_stations(stations=1, days=4, members=2, leads=(6, 12), observation_step=1)
    forecast, gauge = (named(each, "tp", units="mm") for each in cubes)
    pair(gauge[::6], forecast)
    for step in (1, 12):
        with pytest.warns(GridemosWarning, match=f"6h apart and the observed ones {step}h"):
            pair(gauge[::step], forecast)
    stated = gauge.assign_attrs(cell_methods="time: sum")
    pair(stated[::6], daily(forecast, hours=6, method="sum"))
    with pytest.warns(GridemosWarning, match="taken to be such"):
        pair(stated[::12], daily(forecast, hours=6, method="sum"))


def test_products_keep_cell_methods_and_bounds(cubes, tmp_path):
    forecast, observations = map(daily, cubes)
    gridemos.write(forecast.emos.calibrate(observations, window=10), tmp_path / "p.nc")
    emos = gridemos.open_result(tmp_path / "p.nc").emos
    values = [
        emos.median(),
        emos.mean(),
        emos.quantile(0.9),
        emos.members(forecast),
        emos.sample(2),
    ]
    for product in values:
        assert product.attrs["cell_methods"] == "time: maximum"
    chance = emos.exceedance(5)
    assert chance.attrs["cell_methods"] == "time: maximum (comment: of wind_speed)"
    assert "cell_methods" not in chance.threshold.attrs
    for product in (*values, chance):
        bounds = unfold_bounds(product.to_dataset()).edges / HOUR
        assert bounds.values.tolist() == [[0, 24], [24, 48]]


@pytest.mark.parametrize(("forecast_label", "observed_label"), [(1, 0), (0, 1), (0.5, 0)])
def test_daily_updates_pair_and_train_by_period(cubes, tmp_path, forecast_label, observed_label):
    forecast, observations = cubes
    options = {"window": 8, "min_cases": 5}
    own, observed = daily(forecast, forecast_label), daily(observations, observed_label)
    gridemos.update(tmp_path / "store", own[:20], observed, **options)
    today = gridemos.update(tmp_path / "store", own[20], observed)
    expected = forecast.emos.calibrate(observations, **options).tn_location[20]
    np.testing.assert_allclose(today.tn_location.squeeze(), expected, rtol=1e-6)
    assert today.emos.median().attrs["cell_methods"] == "time: maximum"


def test_a_store_names_what_has_changed(cubes, tmp_path):
    forecast, observations = (
        named(daily(each), "si10", cell_methods="time: mean") for each in cubes
    )
    gridemos.update(tmp_path / "store", forecast[:12], observations, window=8, min_cases=5)
    for day, change, said in [
        (12, lambda run: run.rename("fg10"), "fg10.*si10"),
        (13, lambda run: run.rename("si100"), "100 m.*10 m"),
        (14, lambda run: daily(run, hours=6, method="mean"), "over 6h.*over 24h"),
    ]:
        with pytest.warns(GridemosWarning, match=said):
            gridemos.update(tmp_path / "store", change(forecast[day]), observations)


@pytest.mark.parametrize(
    ("one", "other", "units", "message"),
    [
        ("tasmax", "tasmin", "K", "a maximum.*a minimum"),
        ("mx2t6", "t2m", "K", "a maximum.*no extreme"),
        ("si10", "WS_ms_Max", "m/s", "no extreme.*a maximum"),
        ("temperature_2m", "dew_point_2m", "K", "dew point"),
        ("temperature", "wet_bulb_temperature", "K", "wet-bulb"),
        ("t2m", "sst", "K", "sea-surface"),
        ("t850", "t2m", "K", "850 hPa.*2 m"),
        ("cp", "precip", "mm", "convective"),
        ("tp", "snowfall", "mm", "snowfall"),
        ("lcc", "tcc", "%", "low cloud"),
        ("si10", "windgust", "m/s", "wind gust"),
        ("fg10_mean", "obs_si10", "m/s", "wind gust.*wind speed"),
        ("D", "D", "Grad", "If it is a direction"),
        ("tasmax", "TX", "K", None),
        ("tasmax", "value", "K", None),
        ("fg10", "max_wind_speed", "m/s", None),
        ("si10", "wind_speed_10_min", "m/s", None),
        ("sst", "temperature", "K", None),
        ("d2m", "dewpoint_temp", "K", None),
        ("t850", "temperature_850hPa", "K", None),
        ("flux_in_x_direction", "flux_in_x_direction", "W m-1", None),
    ],
)
def test_what_names_alone_tell(cubes, one, other, units, message):
    forecast, observed = (
        named(cube.chunk(), name, units=units)
        for cube, name in zip(cubes, (one, other), strict=True)
    )
    with pytest.warns(GridemosWarning, match=message) if message else contextlib.nullcontext():
        pair(observed, forecast)


def test_compared_forecasts_are_of_one_quantity_whatever_the_observations_say(cubes):
    forecast, observed = cubes
    with pytest.warns(GridemosWarning, match="the forecast 'b' wind gust"):
        gridemos.compare({"a": forecast, "b": named(forecast, "fg10")}, named(observed, "value"))


@pytest.mark.parametrize("lazy", [False, True])
def test_percentages_that_are_labelled_as_shares(lazy):
    cloud = synthetic_stations(quantity="cloud", stations=2, days=15, gaps=False)
    forecast, observed = ((a.chunk() if lazy else a).assign_attrs(units="1") for a in cloud)
    with pytest.warns(GridemosWarning, match="far above the upper limit of 1"):
        forecast.emos.fit(observed, preset="auto").compute()


def test_bounds_that_differ_from_run_to_run_are_ignored_with_a_warning():
    forecast, _ = synthetic_stations(stations=2, days=2, leads=[6, 12])
    ends = forecast[RUN] + forecast[LEAD]
    starts = ends - xr.DataArray([6 * HOUR, 3 * HOUR], dims=RUN)
    coords = {"time": ends.assign_attrs(standard_name="time", bounds="time_bnds")}
    coords["time_bnds"] = xr.Variable.concat([starts.variable, ends.variable], "nv").transpose(
        RUN, LEAD, "nv"
    )
    peaks = forecast.assign_attrs(cell_methods="time: maximum").to_dataset().assign_coords(coords)
    with pytest.warns(GridemosWarning, match="differ from run to run"):
        found = gridemos.open_forecast(peaks).emos.over_period("12h")
    np.testing.assert_array_equal(found.squeeze(LEAD), forecast.max(LEAD))

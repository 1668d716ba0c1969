"""Coefficients of stations at places without observations. All data are synthetic."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridemos
from gridemos.core.adaptive import kriging
from gridemos.cube.space.positions import Projection
from gridemos.errors import GridemosWarning, InputError
from gridemos.predict import places
from gridemos.predict.parameters import Outcome
from tests.cubes import LEAD, RUN

AUTO = {"preset": "auto"}
LABELS = {"name": "air_temperature", "attrs": {"units": "degC"}}
RUNS = pd.date_range("2022-01-01", periods=24)
LEADS = pd.to_timedelta([24, 48], "h")
WEATHER = 10 + 3 * np.random.default_rng(1).normal(size=RUNS.size + 2)


def bias(latitude, longitude, height):
    return 1 + 2 * np.sin(2 * latitude) * np.cos(1.5 * longitude) - 0.004 * (height - 500)


def ensemble(coords, runs=slice(None)):
    """The same forecast everywhere."""
    like = xr.Dataset(coords=coords)
    mean = xr.DataArray(np.c_[WEATHER[1:-1], WEATHER[2:]], {RUN: RUNS, LEAD: LEADS})[runs]
    members = mean + xr.DataArray([-0.5, 0.0, 0.5], dims="member")
    members = members.expand_dims(dict(like.sizes)).transpose(*members.dims, ...)
    return members.assign_coords(like.coords).rename(LABELS["name"]).assign_attrs(LABELS["attrs"])


def network(count=120, seed=0):
    rng = np.random.default_rng(seed)
    sites = rng.uniform([46, 6, 0], [49, 10, 1000], (count, 3)).T
    names = ("latitude", "longitude", "elevation")
    coords = {name: ("station", values) for name, values in zip(names, sites, strict=True)}
    coords["station"] = [f"{seed}-{i}" for i in range(count)]
    times = pd.date_range(RUNS[0], periods=WEATHER.size)
    outcome = WEATHER[:, None] + bias(*sites) + rng.normal(size=(times.size, count))
    observed = xr.DataArray(outcome, coords | {"time": times}, ("time", "station"), **LABELS)
    return ensemble(coords), observed


def grid(latitude=(46, 47.5, 49), longitude=(6, 7, 9, 10), height=None, runs=-1):
    coords = {"latitude": np.array(latitude, float), "longitude": np.array(longitude, float)}
    if height is not None:
        shape = len(latitude), len(longitude)
        coords["orography"] = (tuple(coords), np.broadcast_to(height, shape), {"units": "m"})
    return ensemble(coords, runs)


def assert_same(a, b, tolerance=1e-9):
    for name in ("t_location", "t_scale", "status"):
        np.testing.assert_allclose(a[name], b[name].transpose(*a[name].dims), atol=tolerance)


@pytest.fixture(scope="module")
def stations():
    return network()


@pytest.fixture(scope="module")
def coefficients(stations):
    return stations[0].emos.fit(stations[1], **AUTO)


def test_the_kernel_solves_the_kriging_equations():
    rng = np.random.default_rng(0)
    sites, targets = rng.uniform(0, 100, (9, 3)), rng.uniform(0, 100, (5, 3))
    noise, values = rng.random(9), rng.normal(size=(9, 2))
    neighbours = kriging.neighbours_of(targets, sites)
    found = kriging.krige(kriging.Covariance(2, 0.7, 40), sites, noise, values, targets, neighbours)

    def covariance(a, b):
        return 1.4 * np.exp(-np.linalg.norm(a[:, None] - b, axis=-1) / 40)

    towards = covariance(sites, targets)
    weights = np.linalg.solve(covariance(sites, sites) + np.diag(0.6 + noise), towards)
    np.testing.assert_allclose(found[0], weights.T @ values)
    np.testing.assert_allclose(found[1], 2 - (weights * towards).sum(axis=0))


@pytest.mark.parametrize("reach", [15, 100])
def test_the_reach_is_learned(reach):
    rng = np.random.default_rng(0)
    sites = np.c_[rng.uniform(0, 8 * reach, (500, 2)), np.zeros(500)]
    correlation = 0.8 * np.exp(-np.linalg.norm(sites[:, None] - sites, axis=-1) / reach)
    field = np.linalg.cholesky(correlation + 0.2 * np.eye(500)) @ rng.normal(size=500)
    pairs = kriging.pairs_of(sites, kriging.sample_of(sites)).reshape(2, -1)
    found = kriging.learn_covariance(sites, pairs, field, field.var(), np.zeros(500))
    assert 0.6 < found.reach / reach < 1.6
    assert found.share == pytest.approx(0.8, abs=0.12)


@pytest.mark.parametrize(
    ("on_stations", "on_places"), [(True, True), (True, False), (False, True), (False, False)]
)
def test_new_stations_get_the_bias_and_honest_intervals(coefficients, on_stations, on_places):
    forecast, observed = network(300, seed=1)
    given = forecast[-4:] if on_places else forecast[-4:].drop_vars("elevation")
    prediction = given.emos.predict(
        coefficients if on_stations else coefficients.drop_vars("elevation")
    )
    assert (prediction.status == Outcome.FROM_OTHER_STATIONS).all()
    true = bias(forecast.latitude, forecast.longitude, forecast.elevation)
    miss = prediction.t_location - given.mean("member") - true
    # Of a variance of 2.3, height explains 1.33 and position 1.
    assert (miss**2).mean() < (0.3 if on_stations and on_places else 2.0)
    assert 0.75 < (abs(prediction.emos.pit(observed) - 0.5) < 0.4).mean() < 0.88


def test_there_are_no_seams(coefficients):
    """A step would stay as large however finely the line across the network is cut."""

    def largest_steps(points):
        line = grid([47.5], np.linspace(5, 11, points), 400.0).emos.predict(coefficients)
        return abs(line[["t_location", "t_scale"]].diff("longitude")).max().to_array()

    assert (largest_steps(20_000) < 0.13 * largest_steps(2_000)).all()


def test_far_away_the_regional_model_is_left_with_a_wider_spread(stations, coefficients):
    line = grid([47.5, -10, -60], [8, 120]).emos.predict(coefficients)[{LEAD: 0}]
    far = line.isel(latitude=[1, 2])
    assert np.ptp(far.t_location.values) + np.ptp(far.t_scale.values) < 1e-3
    own = stations[0][-1].emos.predict(coefficients)[{LEAD: 0}]
    assert float(far.t_location[0, 0]) == pytest.approx(float(own.t_location.mean()), abs=0.1)
    assert own.t_scale.median() < line.t_scale[0, 0] < far.t_scale[0, 0]


def test_height_beyond_the_stations_only_widens(coefficients):
    column = grid([47.5], 8 + 1e-6 * np.arange(3), [[500, 1100, 3000]])
    location, scale = column.emos.predict(coefficients)[["t_location", "t_scale"]].to_array()[
        :, 0, 0
    ]
    assert float(location[0] - location[1]) == pytest.approx(2, abs=0.4)
    assert float(location[2]) == pytest.approx(float(location[1]), abs=1e-3)
    assert scale[2] > 3 * scale[1]


def test_heights_are_read_in_their_units_and_may_have_gaps(coefficients):
    metres = grid(height=[100.0, 900.0, 500.0, -9999.0])
    feet = metres.assign_coords(orography=(metres.orography / 0.3048).assign_attrs(units="ft"))
    prediction = metres.emos.predict(coefficients)
    assert_same(prediction, feet.emos.predict(coefficients))
    last = {"longitude": -1}
    assert_same(prediction[last], grid().emos.predict(coefficients)[last])


def test_later_observations_change_nothing(stations, coefficients):
    forecast, observed = stations
    changed = observed.where(observed.time <= RUNS[15], observed + 3 * observed.latitude - 140)
    every_run = grid(height=300.0, runs=slice(None))
    before, after = map(every_run.emos.predict, (coefficients, forecast.emos.fit(changed, **AUTO)))
    xr.testing.assert_equal(before[{RUN: slice(16)}], after[{RUN: slice(16)}])
    assert (before.t_location != after.t_location)[16:].all()


def test_chunks_and_order_change_nothing(coefficients, monkeypatch):
    forecast = grid(height=[0.0, 300.0, np.nan, 900.0], runs=slice(-3, None))
    expected = forecast.emos.predict(coefficients)
    monkeypatch.setattr(places, "_CASES_AT_ONCE", 2)
    chunked = forecast.transpose("longitude", ...).chunk({RUN: 2, LEAD: 1, "longitude": 3})
    shuffled = coefficients.isel(station=np.random.default_rng(0).permutation(120))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = chunked.emos.predict(shuffled.chunk({"station": 50}))
    assert lazy.t_location.dims == ("longitude", RUN, LEAD, "latitude")
    assert_same(expected, lazy.compute())


def test_the_date_line_is_nothing_special(coefficients):
    def moved(cube):
        return cube.assign_coords(longitude=(cube.longitude + 172 + 180) % 360 - 180)

    assert_same(grid().emos.predict(coefficients), moved(grid()).emos.predict(moved(coefficients)))


def test_a_projected_grid_gets_what_its_points_would(coefficients):
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 47.5,
        "longitude_of_projection_origin": 8.0,
    }
    axes = {
        name: (name, [-6e4, 5e4], {"standard_name": f"projection_{name}_coordinate", "units": "m"})
        for name in "yx"
    }
    projected = ensemble(axes | {"crs": ((), 0, mapping)}, -1).assign_attrs(grid_mapping="crs")
    latitude, longitude = Projection(mapping).to_degrees(np.array([5e4]), np.array([-6e4]))
    point = grid(latitude, longitude).emos.predict(coefficients).squeeze()
    assert_same(projected.emos.predict(coefficients).isel(y=1, x=0), point)


@pytest.mark.parametrize("chosen", [0, [0], [0, 1, 2], [0] * 20], ids=str)
def test_a_few_stations_serve_a_grid_with_caution(stations, chosen):
    forecast, observed = (cube.isel(station=chosen).drop_vars("station") for cube in stations)
    fitted = forecast.emos.fit(observed, runs="latest", **AUTO)
    prediction = grid(height=500.0).emos.predict(fitted)
    assert (prediction.status == Outcome.FROM_OTHER_STATIONS).all()
    assert (abs(prediction.t_location - grid().mean("member")) < 4).all()
    assert (prediction.t_scale > fitted.usual_scale.min()).all()


def test_a_broken_station_does_not_spoil_its_neighbourhood(stations, coefficients):
    forecast, observed = stations
    broken = (observed + 30 * (observed.station == "0-0")).assign_attrs(observed.attrs)
    fitted = forecast.emos.fit(broken, runs="latest", **AUTO)
    beside = grid([forecast.latitude[0] + 0.02], [forecast.longitude[0]], 500.0)
    change = beside.emos.predict(fitted) - beside.emos.predict(coefficients)
    assert abs(change.t_location).max() < 1


def test_a_colder_place_is_not_drawn_to_the_stations_climate():
    """Day by day the outcome follows half of the forecast, and from place to place all of it."""
    forecast, observed = network()
    climate = 8 * np.random.default_rng(5).normal(size=120) * xr.ones_like(observed.latitude)
    anomaly = xr.DataArray(WEATHER, {"time": observed.time}) - WEATHER.mean()
    with xr.set_options(keep_attrs=True):
        observed = observed - 0.5 * anomaly
        fitted = (forecast + climate).emos.fit((observed + climate).rename(forecast.name), **AUTO)
        usual, cold = ((grid(height=500.0) - by).emos.predict(fitted) for by in (0, 15))
    np.testing.assert_allclose(usual.t_location - cold.t_location, 15, atol=1.5)


def test_calibrate_predict_and_update_agree_at_silent_stations(stations, tmp_path):
    forecast, observed = (cube.isel(station=slice(30)) for cube in stations)
    silent = np.arange(30) % 5 == 0
    observed = observed.where(xr.DataArray(~silent, dims="station"))
    hindcast = forecast.emos.calibrate(observed, **AUTO)
    last = hindcast[{RUN: -1}]
    assert (last.status == np.where(silent, Outcome.FROM_OTHER_STATIONS, 0)).all()
    assert_same(hindcast, forecast.chunk(station=7).emos.calibrate(observed, **AUTO), 1e-4)

    fitted = forecast.emos.fit(observed, runs="latest", **AUTO)
    assert_same(last, forecast[-1].emos.predict(fitted))
    assert_same(last, forecast[-1].emos.predict(fitted.isel(station=~silent)))
    assert_same(last.isel(station=5), forecast[-1].isel(station=5).emos.predict(fitted))

    gridemos.update(tmp_path, forecast[:-1], observed, runs="latest", **AUTO)
    assert_same(last, gridemos.update(tmp_path, forecast[-1], observed), 1e-4)
    stored = gridemos.open_result(tmp_path, part="coefficients")
    today = grid(height=200.0)
    assert_same(today.emos.predict(fitted), today.emos.predict(stored), 1e-4)


def test_levels_and_fields_are_carried_too(stations):
    def on_levels(cube):
        return cube.expand_dims(height=[2.0, 50.0])

    forecast, observed = (on_levels(cube.isel(station=slice(30))) for cube in stations)
    observed = observed.copy(data=observed.values + np.array([0, 4])[:, None, None])
    options = {"predictors": {"cloud": np.sin(forecast.mean("member")).rename("cloud")}}
    fitted = forecast.emos.fit(observed, runs="latest", **options, **AUTO)
    today = on_levels(grid()).isel(height=[1, 0])
    cloud = np.sin(today.mean("member")).rename("cloud")
    location = today.emos.predict(fitted, predictors={"cloud": cloud}).t_location
    np.testing.assert_allclose(location.sel(height=50) - location.sel(height=2), 4, atol=0.3)


def test_gaps_say_why(coefficients):
    forecast = grid(runs=[0, -1]).where(grid().longitude > 6)
    status = forecast.emos.predict(coefficients).status
    assert (status[..., 0] == Outcome.FORECAST_MISSING).all()
    assert (status[0, ..., 1:] == Outcome.TOO_FEW_CASES).all()
    with pytest.warns(GridemosWarning, match="not for"):
        status = grid().emos.predict(coefficients.isel({LEAD: [0]})).status
    assert (status[1] == Outcome.NO_COEFFICIENTS).all()


def test_a_grid_needs_the_stations_positions(coefficients):
    with pytest.raises(InputError, match="stations of the coefficients have no latitude"):
        grid().emos.predict(coefficients.drop_vars(["latitude", "longitude"]))

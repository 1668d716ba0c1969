"""preset="auto": the promises that hold for every model, and how it learns."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gridemos
from gridemos.core.adaptive import ridge
from gridemos.errors import InputError
from gridemos.fit.adaptive import blocks, training
from gridemos.predict.parameters import Outcome
from tests.cubes import LEAD, RUN, one_site, synthetic

AUTO = {"preset": "auto"}
HOUR = np.timedelta64(1, "h")


@pytest.fixture(scope="module")
def wind():
    """Two runs a day, with a gap in the runs and holes in the observations."""
    forecast, observed = synthetic(days=26, leads=(0, 12, 24, 60), runs_per_day=2, station=5)
    holes = np.random.default_rng(0).random(observed.shape) < 0.1
    return forecast.drop_isel({RUN: [9, 20, 21, 22, 23, 24]}), observed.where(~holes)


@pytest.fixture(scope="module")
def hindcast(wind):
    return wind[0].emos.calibrate(wind[1], **AUTO)


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(training, "_MOST_SAMPLED", 4)
    monkeypatch.setattr(training, "_FEWEST_SAMPLED", 4)


def temperature(days, sites=1, seed=0, noise=None):
    """Synthetic: the outcome is 0.9 of the ensemble mean plus 2, with an error of sd 1."""
    rng = np.random.default_rng(seed)
    runs = pd.date_range("2022-01-01", periods=days)
    mean = 10 + 4 * rng.normal(size=(days, sites))
    members = rng.normal(size=(days, sites, 8))
    members = mean[..., None] + 0.5 * (members - members.mean(axis=-1, keepdims=True))
    outcome = 2 + 0.9 * mean + (noise or rng.standard_normal)(mean.shape)
    labels = {"name": "air_temperature", "attrs": {"units": "degC"}}
    coords = {RUN: runs, LEAD: 24 * HOUR, "station": np.arange(sites)}
    forecast = xr.DataArray(members, coords, (RUN, "station", "member"), **labels)
    times = {"time": runs + 24 * HOUR, "station": np.arange(sites)}
    return forecast, xr.DataArray(outcome, times, **labels)


def test_the_ridge_solver_agrees_with_numpy():
    rng = np.random.default_rng(0)
    rows, weight = rng.normal(size=(5, 70, 30)), rng.random((70, 30))
    penalty, target = rng.random((4, 70)), rng.normal(size=(4, 70))
    found = ridge.solve_ridge(ridge.summed_outer(rows, weight), penalty, target)
    for cell in range(70):
        x, y = rows[:-1, cell] * weight[cell], rows[-1, cell]
        matrix = x @ rows[:-1, cell].T + np.diag(penalty[:, cell])
        expected = np.linalg.solve(matrix, x @ y + penalty[:, cell] * target[:, cell])
        np.testing.assert_allclose(found[:, cell], expected, rtol=1e-9)


@pytest.mark.parametrize("delay", [0, 18])
@pytest.mark.parametrize("by_valid_time", [False, True])
def test_nothing_unknown_at_issue_time_changes_a_forecast(wind, delay, by_valid_time):
    forecast, observed = wind
    now = forecast[RUN].values[30]
    later = forecast.where(forecast[RUN] <= now, forecast * 1.5)
    forecast, later = (by_valid(each) if by_valid_time else each for each in (forecast, later))
    unknown = observed.where(observed.time <= now - delay * HOUR, observed * 2 + 1)
    options = AUTO | {"obs_delay": f"{delay}h"}
    first = forecast.emos.calibrate(observed, **options)
    second = later.emos.calibrate(unknown, **options)
    issued = first.valid_time - first[LEAD] if by_valid_time else first[RUN]
    assert first.t_location.where(issued <= now).count() > 200
    xr.testing.assert_equal(first.where(issued <= now), second.where(issued <= now))
    assert (first.t_location != second.t_location).where(issued > now).mean() > 0.9


def by_valid(forecast):
    leads = [forecast.isel({LEAD: [i]}) for i in range(forecast.sizes[LEAD])]
    moved = [each.assign_coords({RUN: each[RUN] + each[LEAD].values[0]}) for each in leads]
    return xr.concat(moved, LEAD, join="outer").rename({RUN: "valid_time"})


def test_the_outcome_at_lead_zero_is_not_its_own_predictor(wind, hindcast):
    crps = hindcast.emos.crps(wind[1]).mean([RUN, "station"])
    assert crps[0] > 0.7 * crps[1]


@pytest.mark.parametrize("sampled", [False, True])
def test_chunks_and_order_change_nothing(wind, hindcast, sampled, request, monkeypatch):
    forecast, observed = wind
    if sampled:
        request.getfixturevalue("small_sample")
        hindcast, of_all = forecast.emos.calibrate(observed, **AUTO), hindcast
        assert not hindcast.equals(of_all)
        monkeypatch.setattr(blocks, "_LARGE_BYTES", 0)
    monkeypatch.setattr(blocks, "_STRETCH_BYTES", 12_000)
    order = {RUN: np.random.default_rng(0).permutation(forecast.sizes[RUN]), LEAD: [2, 0, 3, 1]}
    lazy = forecast.isel(order).T.chunk({RUN: 16, LEAD: 3, "station": 2})
    found = lazy.emos.calibrate(observed.chunk(time=50), **AUTO)
    assert found.t_location.chunks
    found = found.compute().sortby([RUN, LEAD]).transpose(*hindcast.t_location.dims)
    xr.testing.assert_allclose(found, hindcast, rtol=1e-6)


def test_levels_learn_apart_and_a_grid_is_sampled(small_sample):
    forecast, observed = synthetic(days=12, height=2, y=3, x=4)
    both = forecast.chunk(y=2, height=1).emos.calibrate(observed, **AUTO)
    one = (
        forecast.isel(height=1).transpose(..., "y").emos.calibrate(observed.isel(height=1), **AUTO)
    )
    xr.testing.assert_allclose(both.isel(height=1), one.transpose(..., "x"), rtol=1e-6)


def test_stored_coefficients_predict_what_calibrate_does(wind, hindcast, tmp_path):
    forecast, observed = wind
    gridemos.write(forecast.emos.fit(observed, runs="latest", **AUTO), tmp_path / "c.nc")
    coefficients = gridemos.open_result(tmp_path / "c.nc")
    assert coefficients.attrs["gridemos_format"] == 2
    today = forecast.isel({RUN: [-1]})
    xr.testing.assert_allclose(today.emos.predict(coefficients), hindcast.isel({RUN: [-1]}))

    # What the newest observation said of today's run is not carried over to tomorrow's.
    tomorrow = today.assign_coords({RUN: today[RUN] + 24 * HOUR})
    without = coefficients.assign(run_offset=0 * coefficients.run_offset)
    assert abs(coefficients.run_offset).max() > 0
    xr.testing.assert_equal(tomorrow.emos.predict(coefficients), tomorrow.emos.predict(without))


def test_a_static_fit_serves_any_later_run():
    forecast, observed = temperature(160, 4)
    past = forecast[:100].chunk({RUN: 60})
    coefficients = past.emos.fit(observed, window=None, **AUTO).compute()
    assert RUN not in coefficients.dims
    assert coefficients.training_cases.values.tolist() == [100] * 4
    rolling = forecast.emos.calibrate(observed, **AUTO).emos.crps(observed)[101:]
    static = forecast[101:].emos.predict(coefficients).emos.crps(observed)
    assert static.mean() < 1.02 * rolling.mean()


def test_units_do_not_matter():
    forecast, observed = temperature(40, 3)
    usual = forecast.emos.calibrate(observed, **AUTO)
    kelvin = [(each + 273.15).assign_attrs(units="K") for each in (forecast, observed)]
    shifted = kelvin[0].emos.calibrate(kelvin[1], **AUTO)
    np.testing.assert_allclose(shifted.t_location - 273.15, usual.t_location, atol=1e-3)
    np.testing.assert_allclose(shifted.t_scale, usual.t_scale, rtol=1e-3)

    rain = gridemos.datasets.synthetic_stations(quantity="rain", stations=3, days=40, leads=[24])
    metres = [(each / 1000).assign_attrs(each.attrs | {"units": "m"}) for each in rain]
    small, usual = (f.emos.calibrate(o, **AUTO).emos.quantile(0.9) for f, o in (metres, rain))
    np.testing.assert_allclose(1000 * small, usual, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("freedom", [5, 100])
def test_it_nears_the_true_distribution_and_learns_its_tails(freedom):
    rng = np.random.default_rng(1)
    forecast, observed = temperature(200, 100, noise=lambda shape: rng.standard_t(freedom, shape))
    late = forecast.emos.calibrate(observed, **AUTO).isel({RUN: slice(100, None)})
    truth = late.assign(
        t_location=late.t_location.copy(data=2 + 0.9 * forecast[100:].mean("member")),
        t_scale=xr.ones_like(late.t_scale),
        t_df=xr.full_like(late.t_df, freedom),
    )
    assert late.emos.crps(observed).mean() < 1.02 * truth.emos.crps(observed).mean()
    pit = stats.t.cdf(observed[100:], late.t_df, late.t_location, late.t_scale)
    assert np.mean(abs(pit - 0.5) < 0.4) == pytest.approx(0.8, abs=0.015)
    assert np.mean(abs(pit - 0.5) < 0.49) == pytest.approx(0.98, abs=0.005)
    assert 1 / late.t_df[-1, 0] == pytest.approx(1 / freedom, abs=0.06)


def test_it_starts_from_four_cases_and_never_loses_to_the_raw_ensemble():
    lost = np.zeros(8)
    for seed in range(12):
        forecast, observed = temperature(12, seed=seed)
        prediction = forecast.emos.calibrate(observed, **AUTO)
        assert prediction.status.values.ravel().tolist() == [Outcome.TOO_FEW_CASES] * 4 + [0] * 8
        lost += (prediction.emos.crps(observed) - forecast.emos.crps(observed)).values[4:, 0]
    assert lost[:4].sum() < 0
    assert lost[4:].sum() < 0


@pytest.mark.parametrize("change", ["upgrade", "moved sensor"])
def test_it_recovers_within_weeks(change):
    forecast, observed = temperature(260, 30)
    usual = forecast.emos.calibrate(observed, **AUTO).emos.crps(observed)
    if change == "upgrade":
        forecast = forecast.where(forecast[RUN] < forecast[RUN][200], 1.2 * forecast + 2)
        sites = slice(None)
    else:
        observed, sites = observed.copy(), slice(3)
        observed[200:, sites] += 4
    crps = forecast.emos.calibrate(observed, **AUTO).emos.crps(observed)
    assert crps[200:203, sites].mean() > 3 * usual[200:203, sites].mean()
    assert crps[221:, sites].mean() < 1.2 * usual[221:, sites].mean()


def test_one_wild_observation_does_no_lasting_harm():
    forecast, observed = temperature(100)
    usual = forecast.emos.calibrate(observed, **AUTO).emos.crps(observed)
    wild = observed.copy()
    wild[50] += 35
    crps = forecast.emos.calibrate(wild, **AUTO).emos.crps(observed)
    assert crps[53:].mean() < 1.06 * usual[53:].mean()


@pytest.mark.parametrize("drizzle", [0.0, 0.01])
def test_a_dry_past_leaves_room_for_rain(drizzle):
    members = drizzle * np.random.default_rng(0).random((61, 8))
    members[-1] = np.linspace(5, 30, 8)
    forecast, observed = one_site(members, np.zeros(61), "mm", "precipitation_amount")
    prediction = forecast.emos.calibrate(observed, **AUTO)
    chance = prediction.emos.exceedance(0.1).values.ravel()
    assert chance[-2] < 0.02
    assert chance[-1] > 0.8
    low, high = prediction.emos.quantile([0.1, 0.9]).isel({RUN: -1}).values.ravel()
    assert 5 < high - low < 60


@pytest.mark.parametrize(
    ("quantity", "settings"),
    [("wind", ("t", "[0.0, null]", 0.5)), ("rain", ("logistic", "[0.0, null]", 0.5))],
)
def test_the_family_follows_the_quantity_with_or_without_members(quantity, settings):
    forecast, observed = gridemos.datasets.synthetic_stations(quantity=quantity, days=50)
    (member,) = {"realization", "member"} & set(forecast.dims)
    mean, sd = forecast.mean(member, keep_attrs=True), forecast.std(member, ddof=1, keep_attrs=True)
    scores = []
    for given in (forecast, gridemos.from_moments(mean, sd)):
        prediction = given.emos.calibrate(observed, **AUTO)
        assert (
            tuple(prediction.attrs.get(name) for name in ("model", "limits", "power")) == settings
        )
        scores.append(prediction.emos.crps(observed))
    raw = forecast.emos.crps(observed).where(scores[0].notnull()).mean()
    assert scores[0].mean() < raw
    assert scores[1].mean() < 1.03 * scores[0].mean()


def test_cloud_has_its_share_of_clear_and_of_overcast_skies():
    forecast, observed = gridemos.datasets.synthetic_stations(quantity="cloud", leads=[24])
    late = forecast.emos.calibrate(observed, **AUTO)[{"forecast_reference_time": slice(40, None)}]
    top = float(observed.max())
    for threshold in (0.0, 0.9999 * top):
        frequency = (observed[40:] > threshold).where(observed[40:].notnull()).mean()
        chance = late.emos.exceedance(threshold).mean()
        assert float(chance) == pytest.approx(float(frequency), abs=0.04)


def test_a_location_without_observations_takes_the_regional_model_and_says_so():
    forecast, observed = temperature(30, 20)
    prediction = forecast.emos.calibrate(observed.where(observed.station > 0), **AUTO)[{RUN: -1}]
    assert prediction.status.values.tolist() == [Outcome.SITE_BIAS_UNKNOWN] + [0] * 19
    assert prediction.t_location[0] - 0.9 * forecast[-1, 0].mean() == pytest.approx(2, abs=0.3)


def test_explicit_options_win(wind):
    forecast, observed = wind
    fitted = forecast.emos.fit(observed, **AUTO, model="normal", power=None, half_life=50)
    assert (fitted.model, fitted.estimator, fitted.half_life) == ("normal", "adaptive", 50)
    assert "power" not in fitted.attrs
    for options in ({"model": "ln"}, {"window": 20}, {"pooling": "regional"}):
        attrs = forecast.emos.fit(observed, **AUTO, **options, runs="latest").attrs
        assert "estimator" not in attrs
        assert attrs.items() >= options.items()
    with pytest.raises(InputError, match="window has no effect"):
        forecast.emos.fit(observed, estimator="adaptive", model="t", window=20)


def test_groups_and_fields_become_terms():
    forecast, observed = temperature(150, 10)
    hint = observed.copy(data=np.random.default_rng(3).normal(size=observed.shape)).rename("hint")
    observed += 0.7 * hint.values + (forecast[..., 0] - forecast.mean("member")).values
    fitted = forecast.emos.fit(observed, **AUTO, groups="control", predictors=hint, runs="latest")
    assert fitted.slope_hint.mean() == pytest.approx(0.7, abs=0.15)
    assert fitted.slope_group_0.mean() > 0.5


def deliver(store, forecast, observed, seeded, known, **options):
    """Seed a store, then update it run by run with the observations that ``known`` gives."""
    for stop in range(seeded, forecast.sizes[RUN] + 1):
        runs = forecast.isel({RUN: slice(stop) if stop == seeded else stop - 1})
        gridemos.update(store, runs, known(observed, forecast[RUN].values[stop - 1]), **options)
    return gridemos.open_result(store)


def on_time(observed, now):
    return observed.sel(time=slice(now))


@pytest.mark.parametrize("lazy", [False, True])
def test_daily_updates_equal_a_hindcast(lazy, tmp_path, small_sample):
    forecast, observed = synthetic(days=66, leads=(12, 48), runs_per_day=2 - lazy, station=6)
    forecast = forecast.drop_isel({RUN: [-4]})
    options = AUTO | ({"refit_every": "7d"} if lazy else {})
    given = forecast.chunk({RUN: 40, "station": 3}) if lazy else forecast
    stored = deliver(tmp_path, given, observed, forecast.sizes[RUN] - 8, on_time, **options)
    xr.testing.assert_allclose(stored, forecast.emos.calibrate(observed, **options), rtol=1e-6)


def test_late_and_corrected_observations_leave_no_trace(tmp_path):
    forecast, observed = synthetic(days=90, leads=(24, 48))
    gridemos.update(tmp_path, forecast[:50], observed[:190], runs="latest", **AUTO)
    flawed = observed.copy()
    flawed[260:275, 0], flawed[300, 1] = np.nan, 30.0
    gridemos.update(tmp_path, forecast[50:85], on_time(flawed, forecast[RUN].values[84]))
    gridemos.update(tmp_path, None, observed[260:275])
    gridemos.update(tmp_path, forecast[[85, 86, 88]], observed, **AUTO)
    found = gridemos.update(tmp_path, forecast[[87, 89]], observed)
    expected = forecast.emos.calibrate(observed, **AUTO).isel({RUN: [87, 89]})
    xr.testing.assert_allclose(found, expected, rtol=1e-6)
    tables = xr.open_zarr(tmp_path).attrs["tables"]
    assert sum(stop - start for start, stop in tables["states"]["kept"]) <= 3
    assert sum(stop - start for start, stop in tables["statistics"]["kept"]) <= 52


def test_a_store_starts_from_one_run_and_takes_in_a_new_station(tmp_path):
    forecast, observed = synthetic(days=16, station=4)
    deliver(tmp_path, forecast[:12, ..., :3], observed[:, :3], 1, on_time, **AUTO)
    since = observed.where((observed.station < 3) | (observed.time >= observed.time[49]))
    with pytest.warns(UserWarning, match="joined the store"):
        found = gridemos.update(tmp_path, forecast[12:], since)
    new = forecast.where((forecast.station < 3) | (forecast[RUN] >= forecast[RUN][12]))
    expected = new.emos.calibrate(since, **AUTO).isel({RUN: slice(12, None)})
    xr.testing.assert_allclose(found, expected, rtol=1e-6)


def test_states_of_another_layout_are_refused_and_the_store_is_kept(tmp_path, monkeypatch):
    forecast, observed = temperature(20, 2)
    stored = gridemos.update(tmp_path, forecast[:19], observed, **AUTO).load()
    monkeypatch.setattr("gridemos.io.store.checkpoints.state_sizes", lambda design: (1, 1, 1))
    with pytest.raises(gridemos.InputError, match="Seed a new store"):
        gridemos.update(tmp_path, forecast[19])
    xr.testing.assert_equal(gridemos.open_result(tmp_path).t_location, stored.t_location)

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.datasets import synthetic_stations
from gridemos.errors import GridemosWarning, InputError
from gridemos.io.results import open_result
from gridemos.io.write import write
from gridemos.predict.calibrate import calibrate
from gridemos.predict.parameters import Outcome
from gridemos.tuning import archive
from gridemos.tuning.result import best_settings
from gridemos.tuning.tune import tune
from gridemos.verification.scores import crps

RUN = "forecast_reference_time"


@pytest.fixture(scope="module")
def synthetic():
    return synthetic_stations(stations=3, days=70, leads=(24, 48))


def common_means(forecast, observed, *settings):
    scores = [crps(calibrate(forecast, observed, **each), observed) for each in settings]
    scores = xr.concat(scores, "candidate")
    return scores.where(scores.notnull().all("candidate"))


def test_every_candidate_is_scored_as_calibrate_would_on_the_same_cases(synthetic, tmp_path):
    steps = []
    tuning = tune(
        *synthetic,
        models=["ln", "tn-ln"],
        windows=[10, 40],
        thresholds=[5, 7],
        obs_delay="6h",
        progress=lambda *step: steps.append(step),
    )
    settings = [{"model": "ln", "window": w} for w in (10, 40)]
    settings += [{"model": "tn-ln", "window": w, "threshold": t} for w in (10, 40) for t in (5, 7)]
    scores = common_means(*synthetic, *({**each, "obs_delay": "6h"} for each in settings))
    means = [float(score.mean()) for score in scores]
    for each, mean in zip(settings, means, strict=True):
        np.testing.assert_allclose(tuning.crps.sel(each), mean, rtol=1e-12)
    assert tuning.cases == scores[0].count() < tuning.fitted_cases.max()
    assert tuning.best == {**settings[np.argmin(means)], "obs_delay": "6h"}
    assert (tuning.selection_apart, steps[-1]) == (0, ("tuning", 6, 6))
    write(tuning, tmp_path / "tuning.nc")
    assert best_settings(open_result(tmp_path / "tuning.nc")) == tuning.best


def test_nothing_after_the_selection_period_changes_the_choice(synthetic):
    forecast, observed = synthetic
    options = {"model": "tn-ln", "windows": [20, 30], "selection": (None, "2024-02")}
    tuning = tune(forecast, observed, **options)
    assert tuning.selection_period == "2024-01-01 00:00 to 2024-02-29 00:00"
    assert tuning.verification_period.startswith("2024-03-02")
    later_observed = observed.where(observed.time <= pd.Timestamp("2024-03-02"), 20)
    later_forecast = forecast.where(forecast[RUN] < pd.Timestamp("2024-03-01"), 20)
    xr.testing.assert_identical(tune(later_forecast, later_observed, **options), tuning)


@pytest.mark.parametrize(
    "search",
    [
        {"half_life": [None, 10], "shrinkage": [0, 10]},
        {"pooling": ["regional", "nearest", "clusters"], "site_bias": [True]},
        {"predictors": [None, ["neighbouring_leads"]], "groups": ["exchangeable", "control"]},
        {"spread_predictors": [None, "squared_mean"], "preset": ["recommended"]},
    ],
    ids=lambda search: next(iter(search)),
)
def test_any_option_can_be_searched(search):
    forecast, observed = synthetic_stations(stations=10, days=45)
    tuning = tune(forecast, observed, window=30, min_cases=15, search=search)
    assert tuning.crps.dims == ("model", "window", *search)
    places = list(np.ndindex(tuning.crps.shape[2:]))
    settings = [
        {"window": 30, "min_cases": 15}
        | {name: search[name][i] for name, i in zip(search, at, strict=True)}
        for at in places
    ]
    means = [float(score.mean()) for score in common_means(forecast, observed, *settings)]
    np.testing.assert_allclose(tuning.crps.values.ravel(), means, rtol=1e-12)
    assert tuning.best == {"model": "tn", **settings[np.argmin(means)]}


def test_it_says_that_the_auto_preset_is_not_among_the_candidates(synthetic):
    with pytest.warns(GridemosWarning, match="no window to tune.*study"):
        tune(*synthetic, preset="auto", windows=[20, 30])


def test_best_keeps_fixed_arrays(synthetic):
    forecast, observed = synthetic
    labels = xr.DataArray(["land", "sea", "land"], {"station": forecast.station.values})
    tuning = tune(forecast, observed, windows=[20, 30], pooling="labels", pool_labels=labels)
    assert tuning.best["pool_labels"] is labels
    with pytest.raises(InputError, match="pool_labels"):
        best_settings(tuning)


@pytest.mark.parametrize("lazy", [False, True])
def test_large_archives_go_by_dask_and_members_are_reduced_once(synthetic, monkeypatch, lazy):
    forecast, observed = synthetic
    weights = xr.DataArray([2.0, 0.0, 1.0], dims="station")
    options = {"model": "tn-ln", "windows": [20, 30], "every": 2, "weights": weights}
    expected, reads = tune(forecast, observed, **options), []
    monkeypatch.setattr(archive, "_CASES_IN_MEMORY", 0)
    if lazy:
        blocks = forecast.chunk({RUN: 35}).data
        blocks = blocks.map_blocks(lambda block: reads.append(1) or block, meta=blocks._meta)
        forecast = forecast.copy(data=blocks)
    xr.testing.assert_allclose(tune(forecast, observed, **options), expected, rtol=1e-12)
    assert len(reads) == 2 * lazy


def test_a_candidate_that_fits_almost_nothing_is_left_out_aloud(synthetic):
    with pytest.warns(GridemosWarning, match="1 of 2 candidates were left out.*window=5"):
        tuning = tune(*synthetic, windows=[5, 30])
    assert tuning.crps.sel(window=5).isnull().all()
    assert tuning.cases == tune(*synthetic, window=30).cases
    with pytest.raises(InputError, match="No candidate could be fitted"):
        tune(*synthetic, windows=[3, 5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"windows": []}, "is empty"),
        ({"windows": [30, None]}, "in sample"),
        ({"windows": [30, 30]}, "repeat"),
        ({"windows": [30], "window": 20}, "Both window and windows"),
        ({"model": "tn", "thresholds": [5]}, "for switching models"),
        ({"models": ["no_such_family"]}, "not known"),
        ({"search": {"halflife": [1]}}, "The options are"),
        ({"search": {"window": [1]}}, "windows="),
        ({"search": {"half_life": [1]}, "half_life": 2}, "both fixed"),
        ({"runs": "latest"}, "selection="),
        ({"selection": ("2030", None)}, "No run lies"),
        ({"selection": "2024-02-01"}, "first and a last"),
        ({"selection": ("1/2/2024", None)}, "Write dates"),
        ({"every": 0}, "at least 1"),
    ],
)
def test_bad_options_are_refused(synthetic, options, message):
    with pytest.raises(InputError, match=message):
        tune(*synthetic, **options)


@pytest.mark.parametrize("status", [Outcome.IMPLAUSIBLE, Outcome.PREDICTOR_MISSING])
def test_no_candidate_wins_by_failing_in_storms(synthetic, monkeypatch, status):
    honest, calibrated = tune(*synthetic, windows=[15, 40]), archive.Archive.calibrated

    def failing(self, candidate, runs):
        """At a window of 20, a little sharper than is possible, but with nothing for storms."""
        prediction, observed = calibrated(self, candidate, runs), self.observed.variable
        if candidate.options["window"] != 20:
            return prediction
        storm = observed > 11
        location = (0.9 * prediction.tn_location.variable + 0.1 * observed).where(~storm)
        flags = prediction.status.variable.where(~storm, status).astype("i1")
        return prediction.assign(tn_location=location, status=flags)

    monkeypatch.setattr(archive.Archive, "calibrated", failing)
    with pytest.warns(GridemosWarning, match="lost hard cases.*window=20"):
        tuning = tune(*synthetic, windows=[15, 20, 40])
    assert tuning.best == honest.best
    assert tuning.losses_matter.values.tolist() == [[0, 1, 0]]
    np.testing.assert_allclose(tuning.crps.sel(window=[15, 40]), honest.crps)


def test_thresholds_by_station_are_refused(synthetic):
    with pytest.raises(InputError, match="plain list"):
        tune(*synthetic, thresholds=xr.DataArray([5.0, 6.0, 7.0], dims="station"))

"""The candidates that suit each kind of quantity."""

import numpy as np
import pytest

import gridemos
from gridemos.cube.description import description_of
from gridemos.datasets import synthetic_stations
from gridemos.report.recommendation import recommend
from gridemos.tuning.candidates import default_windows, model_label, suitable_models
from gridemos.tuning.result import best_settings

SETTINGS = {"windows": [30], "pooling": "regional"}


def synthetic(quantity):
    return synthetic_stations(quantity=quantity, stations=8, days=40, leads=[24])


def test_a_study_of_rain_recommends_a_call_that_beats_the_ensemble():
    forecast, observed = synthetic("rain")
    # The auto preset stays out where a pooling is held fixed.
    settings = {name: value for name, value in SETTINGS.items() if name != "pooling"}
    result = gridemos.study(forecast, observed, **settings)
    assert result.forecast.values.tolist() == [
        "GEV0",
        "CSG0",
        "Logistic",
        "Auto",
        "Ensemble",
        "Climatology",
    ]
    prediction = forecast.emos.calibrate(observed, **best_settings(result))
    again = gridemos.compare({"best": prediction, "raw": forecast}, observed)
    gain = 1 - again.crps.sel(forecast="best") / again.crps.sel(forecast="raw")
    assert gain > 0


def test_cloud_is_censored_in_its_own_units_unless_limits_are_given():
    forecast, observed = synthetic("cloud")
    oktas = (forecast * 0.08).assign_attrs(forecast.attrs, units="okta")
    assert oktas.emos.tune(observed, **SETTINGS).best["limits"] == (0, 8)
    given = forecast.emos.tune(observed, limits=(0, 99), **SETTINGS)
    assert given.best["limits"] == (0, 99)


def test_a_mean_and_sd_are_studied_without_what_needs_members(tmp_path):
    forecast, observed = synthetic("cloud")
    moments = gridemos.from_moments(forecast.emos.mean(), forecast.emos.std())
    result = gridemos.study(moments, observed, models=["logistic"], limits=(0, 100), **SETTINGS)
    assert result.forecast.values.tolist() == ["Logistic", "Climatology"]
    assert "--limits 0,100" in recommend(result).command
    gridemos.write_report(result, tmp_path / "report.html")
    for quantity, models in (("rain", ["csg0", "logistic"]), ("wind", ["tn", "ln", "gev"])):
        members = synthetic(quantity)[0].emos
        described = description_of(gridemos.from_moments(members.mean(), members.std()))
        assert list(suitable_models(described)) == models


def test_a_deterministic_forecast_is_judged_by_its_absolute_error():
    forecast, observed = synthetic("wind")
    single = forecast.isel(realization=0, drop=True)
    raw = gridemos.study(single, observed, models=["tn"], **SETTINGS).sel(forecast="Ensemble")
    np.testing.assert_allclose(raw.crps, raw.mae)


def test_rain_gets_longer_windows():
    rain, wind = (description_of(synthetic(name)[0]).quantity.kind for name in ("rain", "wind"))
    assert default_windows(2000, rain) == [60, 120, 365, 730]
    assert default_windows(2000, wind) == [15, 30, 60, 120, 365]


def test_labels_are_written_as_in_the_papers():
    names = ["tn-gev", "tn+ln", "gev0", "normal", "t"]
    assert list(map(model_label, names)) == ["TN-GEV", "TN+LN", "GEV0", "Normal", "t"]


def test_a_model_that_does_not_suit_names_the_auto_preset_first():
    forecast, observed = synthetic("cloud")
    with pytest.warns(gridemos.GridemosWarning, match="Use preset='auto' with no model, or model="):
        forecast.emos.fit(observed, model="normal", runs="latest")

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.datasets import synthetic_stations
from gridemos.predict.calibrate import calibrate
from gridemos.report.recommendation import recommend
from gridemos.tuning.result import best_settings
from gridemos.tuning.study import study
from gridemos.verification.comparisons.climatology import climatology
from gridemos.verification.comparisons.compare import compare

RUN = "forecast_reference_time"
ALL = ["TN", "LN", "TN-LN", "GEV", "TN-GEV", "Ensemble", "Climatology"]
WITH_AUTO = [*ALL[:-2], "Auto", *ALL[-2:]]


def test_gefs_scores_match_the_reference(gefs, shared):
    forecast, observed = gefs
    forecast = forecast.sel(forecast_period=[24], **{RUN: forecast[RUN].dt.hour == 0})
    runs = pd.read_csv(shared / "reference/gefs_24h_windows.csv").iloc[:, 0]
    listed = forecast[RUN].isin(pd.to_datetime(runs).to_numpy())
    forecasts = {model: calibrate(forecast, observed, model=model) for model in ("tn", "ln")}
    forecasts |= {"raw": forecast, "climatology": climatology(forecast, observed)}
    result = compare(forecasts, observed, weights=listed)
    assert result.cases == 811
    np.testing.assert_allclose(result.crps[:2], [0.5429, 0.5385], rtol=0.005)
    np.testing.assert_allclose(result.crps[2:], [0.8304, 0.5923], atol=5e-5)


def test_study_on_gefs_judges_on_runs_that_it_did_not_choose_on(gefs):
    forecast, observed = gefs
    forecast = forecast.sel(forecast_period=[24, 72])
    result = study(forecast, observed, windows=[30, 120], thresholds=[2.5], every=4)
    assert result.forecast.values.tolist() == WITH_AUTO
    assert result.selection_apart == 1
    assert (result.recommended, best_settings(result)) == ("Auto", {"preset": "auto"})
    assert recommend(result).command.endswith("--preset auto")
    assert (result.crps_difference_lower.sel(forecast=["Ensemble", "Climatology"]) > 0).all()

    start = pd.Timestamp(result.verification_period[:16])
    assert start >= pd.Timestamp(result.selection_period[-16:]) + pd.Timedelta("72h")
    again = calibrate(forecast, observed, **best_settings(result)).sel({RUN: slice(start, None)})
    expected = compare({"best": again, "raw": forecast}, observed, keep="lead").crps
    found = result.crps_by_lead.sel(forecast=[result.recommended, "Ensemble"])
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_study_on_uwme_says_that_it_chose_and_judged_on_the_same_runs(uwme):
    options = {"groups": "distinct", "pooling": "regional", "thresholds": [5.5]}
    result = study(*uwme, models=[label.lower() for label in ALL[:-2]], **options)
    best = result.tuning_crps.min(["tuning_window", "tuning_threshold"]).idxmin().item()
    assert result.recommended == best.upper()
    assert result.forecast.values.tolist() == ALL
    assert np.isfinite(result.crps).all()
    assert result.selection_apart == 0
    assert best_settings(result).items() >= {"groups": "distinct", "pooling": "regional"}.items()
    assert "were not apart" in " ".join(recommend(result).cautions)


def test_study_of_temperature_takes_the_normal_model(uwme_temperature):
    forecast, observed = (each.isel(station=slice(200, 230)) for each in uwme_temperature)
    result = study(forecast, observed)
    assert result.forecast.values.tolist() == ["Normal", "Auto", "Ensemble", "Climatology"]
    assert result.crps[1] < result.crps[0] < result.crps[2]


@pytest.mark.parametrize(
    ("periods", "apart", "selection_end"),
    [
        ({"verification": ("2024-02-15", None)}, 1, "2024-02-12"),
        (
            {"selection": (None, "2024-02-15"), "verification": ("2024-02-10", None)},
            0,
            "2024-02-15",
        ),
    ],
)
def test_periods_that_overlap_are_recorded(periods, apart, selection_end):
    forecast, observed = synthetic_stations(stations=2, days=60)
    result = study(forecast, observed, model="tn", window=20, **periods)
    assert result.selection_apart == apart
    assert result.selection_period.endswith(f"{selection_end} 00:00")


def test_study_of_dask_input_gives_the_same():
    forecast, observed = synthetic_stations(stations=2, days=40)
    options = {"model": "tn", "windows": [20, 30]}
    lazy = study(forecast.chunk({RUN: 15}), observed.chunk(), **options)
    xr.testing.assert_allclose(lazy, study(forecast, observed, **options), rtol=1e-9, atol=1e-12)

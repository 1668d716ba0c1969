"""The published results of ensembleMOS and crch on three archives of rain."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridemos

RUN = "forecast_reference_time"
FRANKFURT_GROUPS = ["high_resolution", "control", *["perturbed"] * 50]
CRCH = {"limits": (0, None), "spread_link": "log", "score": "log", "window": None}


def archive(shared, name):
    folder = shared / "data" / name
    forecast = xr.load_dataset(folder / "forecast.nc")
    observed = xr.load_dataarray(folder / "observations.nc")
    return *forecast.data_vars.values(), observed


def valid_in(forecast, first, last):
    days = (forecast[RUN] + forecast.forecast_period).dt.floor("D")
    return forecast.sel({RUN: (days >= np.datetime64(first)) & (days <= np.datetime64(last))})


@pytest.mark.parametrize("model", ["gev0", "csg0"])
def test_frankfurt_training_scores_are_no_worse_than_those_of_ensemblemos(shared, model):
    fc, obs = archive(shared, "rain-frankfurt")
    windows = pd.read_csv(shared / "reference" / "frankfurt_windows.csv", parse_dates=[0])
    issued = fc[RUN].to_index()
    valid = (issued + fc.forecast_period.values).floor("D")
    runs = issued[valid.isin(windows.first_valid_day)]
    coefs = fc.emos.fit(obs, model=model, window=720, groups=FRANKFURT_GROUPS, runs=runs)
    expected = windows[windows.first_valid_day.isin(valid)]
    assert len(expected) >= 11
    assert coefs[f"{model}_training_cases"].values.tolist() == expected.training_cases.tolist()
    excess = coefs[f"{model}_training_score"].values - expected[f"{model}_training_crps"].values
    assert -0.005 < excess.min() <= excess.max() < 1e-6


def innsbruck_crps(shared, model):
    fc, obs = archive(shared, "rain-innsbruck")
    fc = fc.sel({RUN: fc.std("realization") > 0})
    coefs = valid_in(fc, "2000", "2004-11-30").emos.fit(obs, model=model, power=0.5, **CRCH)
    pred = valid_in(fc, "2005", "2014").emos.predict(coefs)
    # The published scores are of the roots, which is the same forecast without its power.
    del pred.attrs["power"]
    return float(pred.emos.crps(obs.copy(data=np.sqrt(obs.values))).mean())


def axams_crps(shared):
    mean, sd, obs = archive(shared, "rain-axams")
    fc = gridemos.from_moments(mean, sd)
    coefs = valid_in(fc, "1985", "2009").emos.fit(obs, model="normal", **CRCH)
    return float(valid_in(fc, "2009", "2013").emos.predict(coefs).emos.crps(obs).mean())


@pytest.mark.filterwarnings("ignore:The coefficients are stale")
@pytest.mark.parametrize(("model", "crps"), [("normal", 0.876), ("logistic", 0.875), ("t", 0.875)])
def test_innsbruck_scores_are_those_of_crch(shared, model, crps):
    assert innsbruck_crps(shared, model) == pytest.approx(crps, abs=1e-3)


def test_axams_score_is_that_of_crch(shared):
    assert axams_crps(shared) == pytest.approx(0.7867, abs=1e-3)

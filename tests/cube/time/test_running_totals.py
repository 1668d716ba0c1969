"""Synthetic rain whose files do not say what period a value covers."""

import pandas as pd
import pytest

import gridemos
from gridemos.errors import GridemosWarning
from tests.cube.time.ranges import LEAD, with_bounds
from tests.support import no_compute

VERBS = {
    "crps": lambda forecast, observed: forecast.emos.crps(observed),
    "rank": lambda forecast, observed: forecast.emos.rank(observed),
    "energy": lambda forecast, observed: forecast.emos.energy_score(observed, dims="lead"),
    "verify": lambda forecast, observed: forecast.emos.verify(observed).crps,
    "fit": lambda forecast, observed: forecast.emos.fit(observed, model="csg0", runs="latest"),
    "sum": lambda forecast, _: forecast.emos.over_period("24h", how="sum"),
}


@pytest.fixture(scope="module")
def rain():
    return gridemos.datasets.synthetic_stations(
        quantity="rain", stations=4, days=20, leads=[6, 12, 18, 24], gaps=False
    )


def running(steps):
    return steps.copy(data=steps.cumsum(LEAD).values)


@pytest.mark.parametrize("leads_a_chunk", [1, 4])
@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
def test_running_totals_are_not_taken_for_steps_in_silence(rain, verb, leads_a_chunk):
    steps, observed = rain
    verb(steps, observed)
    with pytest.warns(GridemosWarning, match="never fall.*deaccumulate"):
        verb(running(steps), observed)
    with no_compute():
        lazy = verb(running(steps).chunk({LEAD: leads_a_chunk}), observed)
    with pytest.warns(GridemosWarning, match="never fall.*deaccumulate"):
        lazy.compute()


def test_a_store_warns_of_running_totals(rain, tmp_path):
    with pytest.warns(GridemosWarning, match="never fall"):
        gridemos.update(tmp_path, running(rain[0]), rain[1], model="csg0", runs="latest")


def test_running_totals_on_both_sides_are_meant(rain):
    totals = running(rain[0])
    totals.emos.crps(totals.isel(realization=0, drop=True))


def test_the_default_maximum_of_an_amount_is_said(rain):
    with pytest.warns(GridemosWarning, match="not their total.*how='sum'"):
        by_default = rain[0].emos.over_period("24h")
    assert by_default.equals(rain[0].emos.over_period("24h", how="max"))


def test_hourly_totals_against_those_of_ten_minutes(rain):
    steps, observed = rain
    hourly = steps.assign_coords({LEAD: pd.to_timedelta([1, 2, 3, 4], "h")})
    times = pd.date_range("2024", periods=observed.sizes["time"], freq="10min")
    with pytest.warns(GridemosWarning, match="1h apart and the observed ones 10min"):
        hourly.emos.crps(observed.assign_coords(time=times))


@pytest.mark.parametrize("verb", ["predict", "members"])
def test_a_fit_that_states_no_period_is_applied_to_steps_alone(rain, verb):
    steps, observed = rain
    coefficients = steps.emos.fit(observed, model="csg0", window=15, pooling="regional")
    prediction = steps.emos.predict(coefficients)

    def apply(forecast):
        if verb == "predict":
            return forecast.emos.predict(coefficients)
        return prediction.emos.members(forecast)

    leads, totals = steps[LEAD].values, steps.assign_attrs(cell_methods="time: sum")
    apply(with_bounds(totals, LEAD, leads - leads[0], leads))
    with pytest.warns(GridemosWarning, match="never fall"):
        apply(running(totals))
    with no_compute():
        lazy = apply(running(steps).chunk({LEAD: 1}))
    with pytest.warns(GridemosWarning, match="never fall"):
        lazy.compute()
    with pytest.warns(GridemosWarning, match="Different periods.*sum over 6h to 24h"):
        apply(with_bounds(running(totals), LEAD, 0 * leads, leads))
    with pytest.warns(GridemosWarning, match="Different periods.*maximum"):
        apply(steps.assign_attrs(cell_methods="time: maximum"))

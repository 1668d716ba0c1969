import numpy as np
import pytest
import xarray as xr
from scipy import stats

from gridemos.errors import GridemosWarning, InputError
from gridemos.forecast.predictive import distribution
from gridemos.forecast.products import cdf, exceedance
from gridemos.verification.comparisons.compare import compare
from gridemos.verification.scores import brier_score, pit, rank
from gridemos.verification.verify import verify
from tests.support import no_compute

KNOT = 1852 / 3600


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("name", "units", "stored_in", "factor", "offset"),
    [
        ("wind_speed", "m s-1", "km/h", 3.6, 0),
        ("wind_speed", "m s-1", "kt", 1 / KNOT, 0),
        ("air_temperature", "degC", "K", 1, 273.15),
    ],
)
def test_a_converted_value_is_not_above_itself(cube, dtype, name, units, stored_in, factor, offset):
    levels = np.arange(300) / 10
    observed = cube((levels[:, None] * factor + offset).astype(dtype))
    observed = observed.rename(name).assign_attrs(units=stored_in)
    same = cube(np.tile(levels[:, None, None], 3)).rename(name).assign_attrs(units=units)
    certain = same.copy(data=same.values + 40)
    own = xr.DataArray(levels, dims="time")
    assert (brier_score(certain, observed, own) == 1).all()
    assert (brier_score(certain, observed, own - 0.001) == 0).all()
    assert verify(certain, observed, thresholds=own).brier_score == 1
    assert verify(same, observed, thresholds=[]).coverage == 1
    assert np.bincount(rank(same, observed).values.astype(int).ravel())[1:].min() > 50
    members, own = observed.expand_dims(member=2), own.assign_attrs(units=units)
    assert (exceedance(members, own) == 0).all()
    assert (cdf(members, own) == 1).all()


def test_a_threshold_for_each_station_is_one_threshold(drawn):
    prediction, ensemble, observed = drawn()
    limits = xr.DataArray([4.0, 4.0, 5.0, 6.0, 3.0], {"station": observed.station.values})
    found = compare({"LN": prediction.chunk(), "raw": ensemble}, observed, thresholds=limits[::-1])
    expected = [brier_score(each, observed, limits).mean() for each in (prediction, ensemble)]
    np.testing.assert_allclose(found.brier_score, expected)
    assert "twCRPS local" in repr(found.compute())
    with pytest.raises(InputError, match="finite number for every case"):
        verify(ensemble, observed, thresholds=limits.where(limits > 3))


def test_no_ensemble_is_held_to_an_interval_that_it_cannot_span(drawn):
    _, ensemble, observed = drawn()
    sizes = {"nine": ensemble, "four": ensemble[..., :4]}
    assert compare(sizes, observed).coverage.nominal_coverage == 3 / 5
    with pytest.warns(GridemosWarning, match="9 members can span"):
        assert verify(ensemble, observed, coverage=0.95).coverage.nominal_coverage == 0.8
    with pytest.warns(GridemosWarning, match="4 members of four"):
        assert "range is a 60.00% interval" in repr(compare(sizes, observed, coverage=0.8))


@pytest.fixture(scope="module")
def light_winds(cube):
    """A perfect forecast, members from it, and the true wind in knots."""
    centre = np.random.default_rng(0).gamma(3, 1, (600, 20, 1))
    draws = stats.truncnorm(-centre, np.inf, centre).rvs((600, 20, 10), random_state=1)
    prediction = distribution("tn", location=cube(centre[..., 0]), scale=1.0)
    return prediction, cube(draws[..., 1:]), cube(draws[..., 0] / KNOT).assign_attrs(units="kt")


@pytest.mark.parametrize("calm_under", [0, 3])
def test_a_perfect_forecast_passes_once_the_resolution_is_stated(light_winds, calm_under):
    prediction, ensemble, wind = light_winds
    reported = wind.round().where(wind.round() >= calm_under, 0).assign_attrs(units="kt")
    with pytest.warns(GridemosWarning, match="obs_resolution"):
        assert verify(prediction, reported).ks_p_value < 1e-3
    with pytest.warns(GridemosWarning, match="obs_resolution"):
        pit(prediction, reported)
    found = compare({"TN": prediction, "raw": ensemble}, reported, obs_resolution="1 kt")
    assert (found.ks_p_value > 0.01).all()
    np.testing.assert_allclose(found.pit_histogram, 0.1, atol=0.01)
    with no_compute():
        lazy = pit(prediction.chunk(time=250), reported, obs_resolution=KNOT)
    assert stats.kstest(lazy.values.ravel(), "uniform").statistic == pytest.approx(
        found.ks_statistic[0]
    )


def test_fine_rounding_gives_no_warning(light_winds):
    prediction, _, wind = light_winds
    assert verify(prediction, wind.round(1).assign_attrs(units="kt")).obs_rounding == 0


@pytest.mark.parametrize("given", [0, -1, "fine", "1 K", [1, 2], True])
def test_a_bad_resolution_is_refused(drawn, given):
    prediction, _, observed = drawn()
    with pytest.raises(InputError, match=r"one step above zero|Cannot convert"):
        verify(prediction, observed, obs_resolution=given)

"""Products of distributions that have point masses or a power."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gridemos
from gridemos.errors import InputError

LOCATION = xr.DataArray([-1.0, 0.5, 2.0, np.nan], dims="case")


def roots(location=LOCATION):
    return gridemos.distribution("logistic", location=location, scale=0.8, power=0.5, units="mm")


def test_products_of_a_power_model_are_in_the_users_units():
    rain, peer = roots().emos, stats.logistic(LOCATION.values, 0.8)
    assert_allclose(rain.exceedance(0), peer.sf(0))
    assert_allclose(rain.exceedance(9), peer.sf(3))
    assert_allclose(rain.quantile(0.6), np.maximum(peer.ppf(0.6), 0) ** 2)
    assert_allclose(rain.mean()[1], stats.logistic(0.5, 0.8).expect(np.square, lb=0), rtol=1e-6)
    assert rain.quantile(0.6).units == "mm"
    metres = xr.DataArray(0.009, attrs={"units": "m"})
    assert_allclose(rain.exceedance(metres), peer.sf(3))


def test_the_density_at_a_limit_is_the_mass():
    cloud = gridemos.distribution("normal", location=60, scale=40, limits=(0, 100), units="%")
    peer = stats.norm(60, 40)
    expected = [0, peer.cdf(0), peer.pdf(50), peer.sf(100), 0]
    assert_allclose(cloud.emos.pdf([-1, 0, 50, 100, 101]), expected)
    assert_array_equal(cloud.emos.interval(0.99), [0, 100])


def test_samples_are_dry_as_often_as_forecast():
    draws = roots().emos.sample(4000)
    assert_allclose((draws == 0).mean("realization")[:3], roots().emos.cdf(0)[:3], atol=0.025)


def test_dry_members_that_must_be_wet_are_picked_at_random():
    rain = roots(xr.DataArray(np.zeros(2000), dims="case"))
    raw = xr.DataArray(np.tile([0.0, 0, 0, 0, 0, 3], (2000, 1)), dims=("case", "realization"))
    members = rain.emos.members(raw)
    assert_array_equal((members > 0).sum("realization"), 3)
    assert_array_equal(members.argmax("realization"), 5)
    assert_allclose((members > 0).mean("case")[:5], 2 / 5, atol=0.04)


def test_a_lazy_product_can_be_sent_to_workers_and_knows_its_limits():
    lazy = roots(LOCATION.chunk(2)).emos.exceedance(4)
    assert_array_equal(pickle.loads(pickle.dumps(lazy)), roots().emos.exceedance(4))
    wide, narrow = (
        gridemos.distribution("normal", location=LOCATION.chunk(2), scale=1, limits=(0, upper))
        for upper in (9, 1)
    )
    assert (wide.emos.mean() - narrow.emos.mean())[2] > 1


@pytest.mark.parametrize("name", ["prediction.nc", "prediction.zarr"])
def test_limits_and_power_survive_a_file(tmp_path, name):
    cover = gridemos.distribution(
        "t", location=LOCATION, scale=2, df=5, limits=(0.1, 8), power=0.7, units="1"
    )
    gridemos.write(cover, tmp_path / name)
    opened = gridemos.open_result(tmp_path / name)
    levels = [0.01, 0.7, 0.999]
    assert_allclose(opened.emos.quantile(levels), cover.emos.quantile(levels), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": 0}, "a lower limit and a higher upper one"),
        ({"limits": (1, 1)}, "a lower limit and a higher upper one"),
        ({"limits": (np.nan, 1)}, "a lower limit and a higher upper one"),
        ({"limits": (None, 0)}, "Give an upper limit above zero"),
        ({"power": 0}, "from 0.1 to 4"),
        ({"power": 0.5, "limits": (-1, 1)}, "from zero up"),
    ],
)
def test_unusable_limits_and_powers_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        gridemos.distribution("tn", location=1, scale=1, **options)


def test_the_weight_of_a_mixture_is_a_share():
    with pytest.raises(InputError, match=r"weight .* must be from 0 to 1"):
        gridemos.distribution("tn+ln", location=1, scale=1, meanlog=0, sdlog=1, weight=1.5)

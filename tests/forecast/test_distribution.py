import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from gridemos.errors import InputError
from gridemos.forecast import products
from gridemos.forecast.predictive import distribution
from tests.support import no_compute


def test_numbers_lists_and_arrays_broadcast():
    made = distribution("gev", location=[[1], [2]], scale=np.ones(3), shape=0, units="m/s")
    assert dict(made.sizes) == {"dim_0": 2, "dim_1": 3}
    assert_array_equal(made.gev_location, [[1, 1, 1], [2, 2, 2]])
    assert [made[name].attrs["units"] for name in made] == ["m s-1", "m s-1", "1"]
    assert all(made[name].dtype == float for name in made)


def test_dataarrays_broadcast_by_name_and_keep_labels_and_units():
    location = xr.DataArray([10, 20], coords={"site": ["a", "b"]}, attrs={"units": "degC"})
    scale = xr.DataArray([1.8, 3.6, 9.0], coords={"height": [2, 5, 9]}, attrs={"units": "degF"})
    made = distribution("normal", location=location, scale=scale)
    assert made.attrs["forecast_units"] == "degC"
    assert_allclose(made.normal_scale.sel(site="b"), [1, 2, 5])
    assert_allclose(products.mean(made).sel(height=5), [10, 20])


@pytest.mark.parametrize(
    ("family", "parameters", "message"),
    [
        ("no_such_family", {}, "Choose one of tn, ln"),
        ("ln", {"location": 1, "scale": 1}, "takes meanlog, sdlog"),
        ("tn", {"location": 1, "scale": [1, 0]}, "above zero, but is 0"),
        ("tn", {"location": np.inf, "scale": 1}, "must be finite"),
        ("tn", {"location": "5", "scale": 1}, "must be a number"),
        ("tn", {"location": [1, 2], "scale": [1, 2, 3]}, "do not go together"),
        ("tgev", {"location": -9, "scale": 1, "shape": -0.5}, "no probability"),
        (
            "tn",
            {
                "location": xr.DataArray([1], coords={"site": ["a"]}),
                "scale": xr.DataArray([1], coords={"site": ["b"]}),
            },
            "labels",
        ),
    ],
)
def test_bad_parameters_are_refused(family, parameters, message):
    with pytest.raises(InputError, match=message):
        distribution(family, **parameters)


def test_lazy_parameters_are_checked_when_computed():
    with no_compute():
        made = distribution("tn", location=1, scale=da.from_array(np.array([1, 2, -1]), chunks=2))
        mean = products.mean(made)
    assert mean.chunks == ((2, 1),)
    with pytest.raises(InputError, match="above zero"):
        mean.compute()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda made: made.assign_attrs(gridemos_kind="coefficients"), "holds coefficients"),
        (lambda made: made.assign_attrs(gridemos_format=3), "Upgrade"),
        (lambda made: made.drop_attrs(), "not a predictive distribution"),
        (lambda made: made.drop_vars("tn_scale"), "lacks tn_scale"),
        (lambda made: made.assign(tn_scale=-made.tn_scale), "above zero"),
    ],
)
def test_what_is_not_a_prediction_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        products.mean(change(distribution("tn", location=1, scale=1)))

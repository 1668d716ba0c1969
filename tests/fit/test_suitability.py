import numpy as np
import pytest

from gridemos.datasets import synthetic_stations
from gridemos.errors import GridemosWarning
from gridemos.model.specify import specify
from tests.support import no_compute


def ensemble(name, units):
    forecast, _ = synthetic_stations(stations=1, days=3, members=3)
    return forecast.drop_attrs(deep=False).rename(name).assign_attrs(units=units).chunk()


@pytest.mark.parametrize(
    ("name", "units", "options", "remedy"),
    [
        ("tp", "m", {}, "model='gev0'"),
        ("tp", "", {"model": "normal"}, "model='gev0'"),
        ("x", "mm", {}, "taken for an amount.*model='gev0'"),
        ("tcc", "%", {}, r"limits=\(0, 100\)"),
        ("tcc", "%", {"model": "normal", "limits": (0, 1)}, r"limits=\(0, 100\)"),
        ("tcc", "okta", {"model": "gev0"}, r"limits=\(0, 8\)"),
        ("tcc", "", {}, "limits="),
        ("t2m", "", {}, "model='normal'"),
    ],
)
def test_a_model_that_does_not_suit_names_one_that_does(name, units, options, remedy):
    with pytest.warns(GridemosWarning, match=remedy), no_compute():
        specify(ensemble(name, units), **options)


@pytest.mark.parametrize(
    ("name", "units", "options"),
    [
        ("tp", "m", {"model": "csg0"}),
        ("tp", "mm", {"model": "logistic", "limits": (0, None), "power": 0.5}),
        ("tcc", "1", {"model": "logistic", "limits": (0, 1)}),
        ("r2", "%", {"model": "normal", "limits": (None, 100)}),
        ("t2m", "K", {}),
        ("msl", "", {}),
        ("si10", "m/s", {"model": "normal"}),
        (None, "", {}),
    ],
)
def test_a_model_that_suits_is_quiet(name, units, options):
    assert specify(ensemble(name, units), **options).model == options.get("model", "tn")


def test_the_preset_keeps_the_frost_of_a_lazy_temperature_without_units():
    cubes = synthetic_stations(stations=1, days=120, members=5, gaps=False)
    forecast, observed = ((c - 5).drop_attrs(deep=False).rename("t2m").chunk() for c in cubes)
    frost = forecast.emos.calibrate(observed, preset="recommended").emos.cdf(0)
    np.testing.assert_allclose(frost.mean(), (observed < 0).mean(), atol=0.1)

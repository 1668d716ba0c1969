import numpy as np
import pytest
import xarray as xr

from gridemos.datasets import synthetic_stations
from gridemos.errors import InputError
from gridemos.verification import cases
from gridemos.verification.comparisons.compare import compare
from gridemos.verification.scores import crps
from gridemos.verification.verify import verify
from gridemos.verification.weights import weights_for
from tests.support import no_compute

RUN, LEAD = "forecast_reference_time", "forecast_period"


@pytest.mark.parametrize("by", ["month", "season", "hour"])
def test_groups_of_time_go_by_the_valid_time(by):
    ensemble, observed = synthetic_stations(stations=2, days=70, leads=(24, 36, 120))
    labels = getattr((ensemble[RUN] + ensemble[LEAD]).dt, by)
    with no_compute():
        found = verify(ensemble.chunk({RUN: 40}), observed, by=by, keep="lead", thresholds=[8])
    found, scores = found.compute(), crps(ensemble, observed)
    assert set(found[by].values) == set(labels.values.ravel())
    for label in found[by].values:
        own = scores.where(labels == label)
        np.testing.assert_allclose(found.crps.sel({by: label}), own.mean([RUN, "station"]))
        np.testing.assert_array_equal(found.cases.sel({by: label}), own.count([RUN, "station"]))


def test_months_follow_the_calendar(drawn):
    _, ensemble, observed = drawn(days=61)
    time = xr.date_range("2024-01-01", periods=61, calendar="360_day", use_cftime=True)
    ensemble, observed = (
        each.assign_coords(time=("time", time, each.time.attrs)) for each in (ensemble, observed)
    )
    assert verify(ensemble, observed, by="month").cases.values.tolist() == [150, 150, 5]


def test_each_region_is_compared_as_if_alone(drawn):
    prediction, ensemble, observed = drawn()
    names = {"station": ["s4", "s3", "s2", "s1", "s0"]}
    regions = xr.DataArray(["sea", "", "land", "sea", "land"], names, name="region")
    forecasts, options = (
        {"LN": prediction, "raw": ensemble},
        {"thresholds": [5], "skill_thresholds": [4]},
    )
    found = compare(forecasts, observed, by=regions, **options)
    assert found.region.values.tolist() == ["land", "sea"]
    assert "sea" in repr(found)
    alone = compare(
        {k: f.sel(station=["s0", "s2"]) for k, f in forecasts.items()}, observed, **options
    )
    xr.testing.assert_allclose(found.sel(region="land", drop=True), alone)
    with pytest.raises(InputError, match="'month', 'season'"):
        verify(ensemble, observed, by="week")


def test_large_lazy_blocks_are_cut_and_give_the_same(drawn, monkeypatch):
    prediction, ensemble, observed = drawn()
    expected = compare({"raw": ensemble, "LN": prediction}, observed)
    monkeypatch.setattr(cases, "BLOCK_CASES", 70)
    lazy = compare({"raw": ensemble.chunk(time=40), "LN": prediction.chunk()}, observed)
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-9, atol=1e-12)


def grid(latitude, longitude):
    shape = (len(latitude), len(longitude), 6)
    coords = {"latitude": latitude, "longitude": longitude}
    values = np.random.default_rng(0).gamma(5, 1, shape)
    cube = xr.DataArray(values, coords, ("latitude", "longitude", "member"), attrs={"units": "m/s"})
    return cube[..., 1:], cube[..., 0]


@pytest.mark.parametrize("chunks", [None, 1])
def test_the_cosine_of_a_pole_in_single_precision_is_zero(chunks):
    ensemble, observed = grid(np.array([0, 45, 90], "f4"), [0.0, 180.0])
    weights = xr.DataArray(np.cos(np.deg2rad(ensemble.latitude.values)), dims="latitude")
    assert weights[-1] < 0
    found = verify(ensemble, observed, weights=weights.chunk(chunks) if chunks else weights)
    assert float(found.crps) == pytest.approx(crps(ensemble, observed).weighted(weights).mean())


def test_area_weights_of_a_regular_grid_are_cosines():
    ensemble, observed = grid(np.arange(80.0, 0, -20), [340.0, 350.0, 0.0, 10.0])
    expected = crps(ensemble, observed).weighted(np.cos(np.deg2rad(ensemble.latitude))).mean()
    assert verify(ensemble, observed, weights="area").crps == pytest.approx(float(expected))


def test_area_weights_of_uneven_polar_and_curvilinear_grids(drawn):
    globe = grid([-90.0, -30.0, 0.0, 60.0, 90.0], [0.0, 180.0])[1]
    bands = np.diff(np.sin(np.deg2rad([-90, -60, -15, 30, 75, 90])))
    np.testing.assert_allclose(weights_for("area", globe)[:, 0] / 180, bands)
    north, east = np.meshgrid(np.arange(40.0, 70), (np.arange(175.0, 185) + 180) % 360 - 180)
    coords = {"latitude": (("x", "y"), north), "longitude": (("x", "y"), east)}
    areas = weights_for("area", xr.DataArray(north, coords, ("x", "y")))
    np.testing.assert_allclose(areas, np.cos(np.deg2rad(north)) * np.deg2rad(1) ** 2, rtol=1e-3)
    with pytest.raises(InputError, match="needs a grid"):
        weights_for("area", drawn()[2])

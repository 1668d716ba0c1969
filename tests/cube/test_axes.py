import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.cube.axes import find_axes
from gridemos.cube.cf.bounds import fold_bounds, unfold_bounds
from gridemos.cube.time.instants import parse_duration
from gridemos.errors import InputError
from tests.cubes import synthetic

RUNS = pd.date_range("2024-03-01", periods=3)
LEADS = pd.to_timedelta([6, 30], "h")
VALID = RUNS.values[:, None] + LEADS.values


def cube(dims, **coords):
    coords = xr.Dataset(coords=coords).coords
    return xr.DataArray(np.ones([coords.sizes.get(dim, 4) for dim in dims]), coords, dims)


@pytest.mark.parametrize(
    "forecast",
    [
        cube(["time", "step", "number"], time=RUNS, step=LEADS),
        cube(["lead_time", "init_time", "member"], init_time=RUNS, lead_time=LEADS),
        cube(
            ["time", "prediction_timedelta", "realization"], time=RUNS, prediction_timedelta=LEADS
        ),
        cube(["time", "k", "member"], time=RUNS, valid_time=(("time", "k"), VALID)),
        cube(["time", "step", "member"], time=RUNS, step=("step", [0.25, 1.25], {"units": "days"})),
        cube(
            ["time", "step", "member"],
            time=RUNS.tz_localize("Etc/GMT-2") + pd.Timedelta("2h"),
            step=LEADS,
        ),
        cube(
            ["a", "b", "c"],
            a=(
                "a",
                [0, 24, 48],
                {"standard_name": "forecast_reference_time", "units": "hours since 2024-03-01"},
            ),
            b=("b", LEADS, {"standard_name": "forecast_period"}),
            c=("c", [0, 1], {"standard_name": "realization"}),
        ),
    ],
)
def test_every_usual_layout_gives_the_same_times(forecast):
    axes = find_axes(forecast)
    np.testing.assert_array_equal(axes.valid_time, VALID)
    np.testing.assert_array_equal(axes.leads, LEADS)
    assert axes.member == forecast.dims[-1]
    assert axes.extra == axes.location == ()


def test_one_run_by_valid_time_has_leads_and_no_runs():
    axes = find_axes(cube(["time", "member"], time=VALID[0], forecast_reference_time=RUNS[0]))
    assert (axes.run, axes.lead) == (None, "time")
    np.testing.assert_array_equal(axes.leads, LEADS)


@pytest.mark.parametrize(
    ("dims", "extra", "location"),
    [
        (["height", "y", "x"], ("height",), ("y", "x")),
        (["model", "station"], ("model",), ("station",)),
        (["turbine", "level"], ("level",), ("turbine",)),
    ],
)
def test_locations_are_told_from_extra_dimensions(dims, extra, location):
    axes = find_axes(cube(["member", *dims]))
    assert (axes.extra, axes.location) == (extra, location)


def test_leads_mixed_along_one_dimension_are_refused():
    mixed = cube(["case", "member"], init_time=("case", RUNS[:2]), step=("case", LEADS))
    with pytest.raises(InputError, match="lead changes along 'case'"):
        find_axes(mixed)


@pytest.mark.parametrize("text", ["36h", "36H", "1.5d", "1 day 12 hours", "P1DT12H", "2160min"])
def test_durations(text):
    assert parse_duration(text, option="lead") == np.timedelta64(36, "h")


def test_bounds_and_grid_mapping_reach_the_results():
    fc, obs = synthetic(y=2, x=3)
    bounds = xr.Variable(("x", "nv"), [[-0.5, 0.5], [0.5, 1.5], [1.5, 2.5]])
    mapping = xr.Variable((), 0, {"grid_mapping_name": "transverse_mercator"})
    dataset = (
        fc.assign_attrs(grid_mapping="crs").to_dataset().assign_coords(edges=bounds, crs=mapping)
    )
    dataset["x"].attrs["bounds"] = "edges"
    xr.testing.assert_identical(unfold_bounds(fold_bounds(dataset)), dataset)

    fc, obs = fold_bounds(dataset).wind_speed.isel(x=[2, 0]), obs.isel(x=[2, 0])
    coefs = fc.emos.fit(obs)
    for result in (coefs, fc.emos.predict(coefs)):
        assert result.edges.variable.equals(bounds[[2, 0]])
        assert result.crs.variable.identical(mapping)
        assert all(variable.attrs["grid_mapping"] == "crs" for variable in result.values())
    assert not {"crs", "edges"} & set(fc.emos.fit(obs, pooling="regional").variables)

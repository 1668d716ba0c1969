"""Synthetic GRIB 2 messages, made with ecCodes."""

import bz2
import itertools
import uuid

import fsspec
import numpy as np
import pytest
import xarray as xr

from gridemos.errors import InputError
from gridemos.io.open import open_forecast, open_observations

eccodes = pytest.importorskip("eccodes")
pytest.importorskip("cfgrib")

FIELD = np.arange(6.0).reshape(2, 3)
GRID = {
    "Ni": 3, "Nj": 2, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1,
    "latitudeOfFirstGridPointInDegrees": 51, "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 0, "longitudeOfLastGridPointInDegrees": 2,
}  # fmt: skip


def message(values, name="10si", member=None, **keys):
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    if member is not None:
        keys = {"productDefinitionTemplateNumber": 1, "number": member} | keys
        keys["typeOfProcessedData"] = "pf" if member else "cf"
    for key, value in (GRID | {"dataDate": 20240101, "dataTime": 0} | keys).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set(handle, "shortName", name)
    eccodes.codes_set_values(handle, np.ravel(values))
    encoded = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return encoded


def test_components_in_one_file_a_member_on_a_url():
    root = f"memory://{uuid.uuid4().hex}"
    for member in range(2):
        cases = itertools.product((1, 2), (6, 12), (("10u", 3), ("10v", -4)))
        content = b"".join(
            message(size * (FIELD + member + day + step), name, member, day=day, step=step)
            for day, step, (name, size) in cases
            if (member, day, step) != (1, 2, 12)
        )
        fsspec.filesystem("memory").pipe(f"{root}/{member}.grib2", content)
    forecast = open_forecast(root).transpose("number", "time", "step", ...)
    expected = 5 * np.add.outer(sum(np.ix_([0, 1], [1, 2], [6, 12])), FIELD)
    expected[1, 1, 1] = np.nan
    np.testing.assert_allclose(forecast, expected, rtol=1e-5)


def test_bitmaps_and_scanning_by_column(tmp_path):
    holed = np.where(FIELD == 4, 9999, FIELD)
    (tmp_path / "a").write_bytes(message(holed, bitmapPresent=1))
    (tmp_path / "b").write_bytes(message(FIELD.T, day=2, jPointsAreConsecutive=1))
    expected = [np.where(FIELD == 4, np.nan, FIELD), FIELD]
    np.testing.assert_array_equal(open_observations(tmp_path), expected)


def test_short_forecasts_as_analyses_by_valid_time(tmp_path):
    cases = list(itertools.product((0, 12), (3, 6, 9)))
    (tmp_path / "a").write_bytes(b"".join(message(FIELD + h + s, hour=h, step=s) for h, s in cases))
    observed = open_observations(tmp_path / "a")
    hours = [hour + step for hour, step in cases]
    assert observed[observed.dims[0]].dt.hour.values.tolist() == hours
    np.testing.assert_array_equal(observed[:, 0, 0], hours)


def test_damage_in_the_middle_of_a_file(tmp_path):
    messages = [message(FIELD, member=member) for member in range(3)]
    for broken in (messages[1][:-30], b"\0" * 40 + messages[1][40:]):
        (tmp_path / "cut.grib").write_bytes(messages[0] + broken + messages[2])
        with pytest.raises(InputError, match=r"cut\.grib"):
            open_forecast(tmp_path / "cut.grib")


def ranged(size, name, member, step_range, step_type="max", **keys):
    handle = eccodes.codes_new_from_message(message(FIELD * 0 + size, member=member))
    if step_type != "instant":
        eccodes.codes_set(handle, "productDefinitionTemplateNumber", 11)
    eccodes.codes_set(handle, "paramId", name)
    for key, value in {"stepType": step_type, "stepRange": step_range, **keys}.items():
        eccodes.codes_set(handle, key, value)
    return eccodes.codes_get_message(handle)


def hours(coord):
    return (coord.values / np.timedelta64(1, "h")).tolist()


GUST, SPEED = 49, 207


@pytest.mark.parametrize("one_file", [True, False])
def test_step_ranges_become_bounds_and_cell_methods(tmp_path, one_file):
    for step_range, mean in {"0-3": 2, "0-6": 6, "6-9": 2, "6-12": 6}.items():
        with open(tmp_path / ("all" if one_file else step_range), "ab") as file:
            file.writelines(ranged(mean, SPEED, member, step_range, "avg") for member in (1, 2))
    forecast = open_forecast(tmp_path)
    assert forecast.cell_methods == "time: mean"
    assert hours(forecast.step_bnds_0) == [0, 0, 6, 6]
    assert hours(forecast.step_bnds_1) == hours(forecast.step) == [3, 6, 9, 12]
    np.testing.assert_allclose(forecast.emos.over_period("12h", how="mean"), 6)


@pytest.mark.parametrize("one_file", [True, False])
def test_gusts_whose_name_changes_with_their_range_keep_every_lead(tmp_path, one_file):
    for size, step_range in enumerate(("89-90", "90-93", "144-150")):
        with open(tmp_path / ("all" if one_file else step_range), "ab") as file:
            file.writelines(ranged(size, GUST, member, step_range) for member in (1, 2))
    for variable in (None, "fg10", "fg10,fg10_3"):
        forecast = open_forecast(tmp_path, variable=variable)
        assert forecast.name == "fg10"
        assert hours(forecast.step_bnds_0) == [89, 90, 144]
        assert forecast.isel(number=0, latitude=0, longitude=0).values.tolist() == [0, 1, 2]
    if one_file:
        assert hours(open_forecast(tmp_path, variable="fg10_3").step) == 93


def test_a_range_that_differs_between_runs_bounds_the_valid_time(tmp_path):
    for day, step_range in ((1, "5-6"), (2, "3-6")):
        fields = (ranged(1, GUST, member, step_range, day=day) for member in (1, 2))
        (tmp_path / str(day)).write_bytes(b"".join(fields))
    forecast = open_forecast(tmp_path)
    assert hours(forecast.valid_time - forecast[forecast.valid_time.bounds + "_0"]) == [1, 3]
    assert "bounds" not in forecast.step.attrs


def test_analyses_keep_their_range_on_the_valid_time(tmp_path):
    (tmp_path / "a").write_bytes(b"".join(ranged(1, GUST, 0, f"{h - 1}-{h}") for h in (1, 2)))
    observed = open_observations(tmp_path / "a")
    assert observed.cell_methods == "time: maximum"
    assert hours(observed.time - observed.time_bnds_0) == [1, 1]
    assert hours(observed.time - observed.time_bnds_1) == [0, 0]


def unstructured(values, **keys):
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    grid = {"gridDefinitionTemplateNumber": 101, "numberOfDataPoints": len(values)}
    for key, value in (grid | {"dataDate": 20240101, "dataTime": 0} | keys).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.asarray(values, float))
    return eccodes.codes_get_message(handle)


def test_compressed_files_on_a_native_grid(tmp_path):
    keys = {"productDefinitionTemplateNumber": 1, "paramId": SPEED}
    for step in (0, 1):
        fields = (
            unstructured(np.arange(4) + m + step, **keys, number=m, step=step) for m in (1, 2)
        )
        (tmp_path / f"icon_{step}.grib2.bz2").write_bytes(bz2.compress(b"".join(fields)))
    positions = {"clat": [50.0, 50, 51, 51], "clon": [8.0, 9, 8, 9]}
    grid = {k: ("cell", np.radians(v), {"units": "radian"}) for k, v in positions.items()}
    xr.Dataset(grid).to_netcdf(tmp_path / "grid.nc")
    for number, (name, values) in enumerate(positions.items(), 1):
        field = unstructured(values, parameterCategory=191, parameterNumber=number)
        (tmp_path / f"{name}.grib2.bz2").write_bytes(bz2.compress(field))

    for grid in ("grid.nc", "cl*"):
        forecast = open_forecast(tmp_path / "icon_*", grid=tmp_path / grid)
        np.testing.assert_allclose(forecast.isel(step=1, number=0), [2, 3, 4, 5])
        np.testing.assert_allclose(forecast.latitude, positions["clat"])
        np.testing.assert_allclose(forecast.longitude, positions["clon"])
    xr.load_dataset(tmp_path / "grid.nc").isel(cell=slice(3)).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(InputError, match=r"other\.nc has \(3,\) cells"):
        open_forecast(tmp_path / "icon_*", grid=tmp_path / "other.nc")

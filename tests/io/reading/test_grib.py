"""Synthetic GRIB 2 messages, made with ecCodes."""

import itertools
import uuid

import fsspec
import numpy as np
import pytest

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

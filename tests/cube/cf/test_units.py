import numpy as np
import pytest
import xarray as xr

from gridemos.cube.cf import units
from gridemos.cube.cf.metadata import can_be_negative
from gridemos.cube.cf.valid_range import implausible, mask_implausible, masking_for, valid_range
from gridemos.errors import GridemosWarning, InputError
from tests.support import no_compute

METRES_A_SECOND = {
    **dict.fromkeys(["m s-1", "m/s", "m s**-1", "m s^-1", "ms-1", "m.s-1", "M/S", "m s⁻¹"], 1),
    **dict.fromkeys(["knots", "kt", "kts", "kn", "KT"], 1852 / 3600),
    **dict.fromkeys(["km/h", "kph", "km h-1", "kilometers per hour"], 1 / 3.6),
    "mph": 0.44704,
    "ft/s": 0.3048,
    "cm s-1": 0.01,
}
SENTINELS = [-999, 999, 999.9, 9999, -9999, 1e20, 9.97e36, np.inf, -np.inf]


def cube(values, unit=None, name=None, **attrs):
    attrs |= {"units": unit} if unit else {}
    return xr.DataArray(np.array(values, "f4"), dims="time", attrs=attrs, name=name)


@pytest.mark.parametrize(("unit", "factor"), METRES_A_SECOND.items())
def test_speeds(unit, factor):
    converted = units.convert(cube([0, 10], unit), "m s-1")
    np.testing.assert_allclose(converted, [0, 10 * factor], rtol=1e-6)
    assert converted.attrs["units"] == "m s-1"
    assert converted.dtype == "f4"
    assert units.is_speed(unit)
    assert units.same_units(unit, "m/s") == (factor == 1)


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (10, "C", "K", 283.15),
        (283.15, "K", "degrees Celsius", 10),
        (212, "°F", "degC", 100),
        (999, "mb", "Pa", 99900),
        (101325, "Pa", "hPa", 1013.25),
        (50, "%", "1", 0.5),
        (2, "kg m-2", "g/m2", 2000),
    ],
)
def test_other_quantities(value, source, target, expected):
    assert units.convert(cube([value], source), target).item() == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("unit", ["K", "Bft", "m", "m s-2", "0.1 furlong ("])
def test_incompatible_units_are_named(unit):
    with pytest.raises(InputError, match=r"Cannot convert.*m s-1"):
        units.convert(cube([1], unit), "m s-1")


def test_missing_units_warn_on_one_side_only():
    assert units.convert(cube([3]), None).item() == 3
    for source, target in [(None, "kt"), ("unknown", "kt"), ("kt", None)]:
        with pytest.warns(GridemosWarning, match="assumed"):
            assert units.convert(cube([3], source), target).item() == 3


def test_derived_units():
    assert units.power("m/s", 2) == "m2 s-2"
    assert units.power("kts", 2) == "knot2"
    assert units.power("degC", 2) == "K2"
    assert units.ratio("m/s", "m s**-1") == "1"
    assert units.ratio("m2 s-2", "m/s") == "m s-1"
    assert units.ratio("m/s", "degC") == "m s-1 K-1"


@pytest.mark.parametrize(
    ("array", "signed"),
    [
        (cube([1], "degC"), True),
        (cube([1], "K"), False),
        (cube([1], "m/s", "u10"), True),
        (cube([1], "m/s", standard_name="x_wind"), True),
        (cube([1], "m/s", "VMAX_10M"), False),
        (cube([1], "m/s", "u10", standard_name="wind_speed"), False),
    ],
)
def test_signed_quantities(array, signed):
    assert can_be_negative(array) == signed
    assert (valid_range(array)[0] < 0) == signed


@pytest.mark.parametrize(
    ("unit", "name", "real"),
    [
        *((unit, None, [0, 60]) for unit in ("m/s", "kt", "km/h", "mph")),
        ("m/s", "v10", [-30, 30]),
        ("K", None, [200, 320]),
        ("degC", None, [-60, 50]),
        ("K", "temperature_anomaly", [-5, 5]),
        ("mm h-1", None, [0, 80]),
        (None, "wind", [0, 200]),
        (None, None, [-20, 101325]),
    ],
)
def test_sentinels_never_pass(unit, name, real):
    array = cube([*real, np.nan, *SENTINELS], unit, name)
    assert implausible(array).values.tolist() == [False] * 3 + [True] * len(SENTINELS)
    assert mask_implausible(array).dropna("time").values.tolist() == real
    np.testing.assert_array_equal(masking_for(array)(array.values), mask_implausible(array))


def test_999_hectopascals_are_real():
    flags = implausible(cube([999, 999.9, 9999, -999], "hPa"))
    assert flags.values.tolist() == [False, False, True, True]


@pytest.mark.parametrize("unit", ["kt", "km/h", "mph"])
def test_masking_does_not_depend_on_the_unit(unit):
    values = [*np.random.default_rng(0).uniform(-20, 300, 200), 0, 99.9]
    speeds = cube(values, "m/s")
    xr.testing.assert_equal(implausible(units.convert(speeds, unit)), implausible(speeds))


def test_masking_is_lazy_and_takes_integers_and_scalars():
    array = xr.DataArray([-1, 5, 9999], dims="time", attrs={"units": "kt"})
    with no_compute():
        masked = mask_implausible(array.chunk(2))
    np.testing.assert_array_equal(masked, [np.nan, 5, np.nan])
    assert np.isnan(mask_implausible(array[0]))
    assert mask_implausible(array[1].chunk()) == 5

import numpy as np
import pytest
import xarray as xr

from gridemos.cube.cf.metadata import Quantity
from gridemos.cube.cf.quantities import Kind, height_in_names
from gridemos.cube.cf.units import canonical, conversion, convert, power
from gridemos.cube.cf.valid_range import mask_implausible
from gridemos.errors import GridemosWarning, InputError

FROM_ZERO, FREE = (0, None), (None, None)


@pytest.mark.parametrize(
    ("names", "units", "kind", "limits"),
    [
        (("si10",), None, Kind.SPEED, FROM_ZERO),
        (("fg10_3",), "m s**-1", Kind.SPEED, FROM_ZERO),
        (("VMAX_10M",), None, Kind.SPEED, FROM_ZERO),
        (("x",), "kt", Kind.SPEED, FROM_ZERO),
        (("u10", None, "wind speed"), "m/s", Kind.SPEED, FROM_ZERO),
        (("t2m",), None, Kind.UNBOUNDED, FREE),
        (("2t",), None, Kind.UNBOUNDED, FREE),
        (("x_wind_10m",), "m/s", Kind.UNBOUNDED, FREE),
        (("x", None, "2 metre dewpoint temperature"), None, Kind.UNBOUNDED, FREE),
        (("x", "wind_speed"), "0.1 degC", Kind.UNBOUNDED, FREE),
        (("tp", None, "precipitation anomaly"), "mm", Kind.UNBOUNDED, FREE),
        (("msl",), None, Kind.UNBOUNDED, FREE),
        (("tp",), "m", Kind.AMOUNT, FROM_ZERO),
        (("x", "lwe_thickness_of_precipitation_amount"), "mm", Kind.AMOUNT, FROM_ZERO),
        (("x", "lwe_precipitation_rate"), "m s-1", Kind.AMOUNT, FROM_ZERO),
        (("rain_24h",), None, Kind.AMOUNT, FROM_ZERO),
        (("x", "duration_of_sunshine"), "s", Kind.AMOUNT, FROM_ZERO),
        (("tcc",), "(0 - 1)", Kind.FRACTION, (0, 1)),
        (("x", "cloud_area_fraction"), "%", Kind.FRACTION, (0, 100)),
        (("N",), "oktas", Kind.FRACTION, (0, 8)),
        (("r2",), "percent", Kind.FRACTION, (0, 100)),
        (("tcc",), None, Kind.FRACTION, FROM_ZERO),
        (("wdir10",), "Degree true", Kind.DIRECTION, FREE),
        (("x", "sea_surface_wave_from_direction"), "degree", Kind.DIRECTION, FREE),
    ],
)
def test_known_kinds(names, units, kind, limits):
    quantity = Quantity(names[0], units, *names[1:])
    assert (quantity.kind, quantity.limits, quantity.kind_assumed) == (kind, limits, False)


@pytest.mark.parametrize(
    ("units", "kind"),
    [(None, Kind.SPEED), ("mm", Kind.AMOUNT), ("%", Kind.FRACTION), ("J kg-1", Kind.UNBOUNDED)],
)
def test_an_assumed_kind_is_said(units, kind):
    quantity = Quantity("x", units)
    assert quantity.kind == kind
    with pytest.warns(GridemosWarning, match="'x'.*taken for.*standard_name"):
        quantity.warn_of_assumed_kind()


def test_heights_in_names():
    names = ["si10", "100u", "t2m", "wind_speed_80m", "fg10_3", "t850", "ws2"]
    assert [height_in_names(name, None) for name in names] == [10, 100, 2, 80, 10, None, None]
    assert height_in_names("x", "100 metre wind speed") == 100
    assert height_in_names("x", "10 minute mean wind") is None


def array(values, units, name=None):
    return xr.DataArray(np.array(values, "f8"), dims="time", name=name, attrs={"units": units})


@pytest.mark.parametrize(
    ("name", "value", "source", "target", "expected"),
    [
        ("FF", 55, "0.1 m/s", "m s-1", 5.5),
        ("FF", 55, "10-1 m s-1", "km/h", 19.8),
        ("FF", 5.5, "m/s", "0.1m/s", 55),
        ("FF", 10, "nm/h", "kt", 10),
        ("T", -55, "1/10 °C", "K", 267.65),
        ("T", 267.65, "K", "tenths of degC", -55),
        ("rain", 25, "0.1 mm", "kg m-2", 2.5),
        ("tp", 0.012, "m of water equivalent", "kg m**-2", 12),
        ("tp", 12, "kg/m2", "m", 0.012),
        (None, 1, "in", "kg m-2", 25.4),
        ("prate", 1e-3, "kg m-2 s-1", "mm/h", 3.6),
        ("prate", 3.6, "mm/h", "m s-1", 1e-6),
        ("tcc", 6, "oktas", "%", 75),
        ("tcc", 0.5, "(0 - 1)", "okta", 4),
        ("tcc", 3, "tenths", "%", 30),
        ("tcc", 2, "1/8", "1", 0.25),
    ],
)
def test_conversions(name, value, source, target, expected):
    assert convert(array([value], source, name), target).item() == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize(
    ("name", "source", "target", "message"),
    [
        ("wind_speed", "m/h", "m s-1", "nobody gives a speed"),
        ("wind_speed", "m s-1", "nm/s", "nobody gives a speed"),
        (None, "km/s", "kt", "nobody gives a speed"),
        ("rain", "mm/h", "mm", "rate and the other an amount"),
        ("rain", "kg m-2 s-1", "m", "rate and the other an amount"),
        ("rain", "mm/day", "kg m-2", "rate and the other an amount"),
        ("snow_depth", "m", "kg m-2", "Cannot convert"),
        (None, "degree", "%", "Cannot convert"),
    ],
)
def test_conversions_that_would_be_wrong(name, source, target, message):
    with pytest.raises(InputError, match=message):
        convert(array([1], source, name), target)


def test_scaled_units_keep_their_ranges_and_powers():
    masked = mask_implausible(array([55, 999, 1400, 9999], "0.1 m/s"))
    np.testing.assert_array_equal(masked, [55, np.nan, 1400, np.nan])
    assert canonical("0,1 m/s") == "0.1 m s-1"
    assert power("0.1 m/s", 2) == "(0.1 m s-1)2"
    assert conversion("1/s", "s-1") == (1, 0)


def test_an_obscured_sky_is_not_nine_eighths():
    np.testing.assert_array_equal(mask_implausible(array([0, 8, 9], "okta")), [0, 8, np.nan])


@pytest.mark.parametrize(("name", "units", "scale"), [("tp", "m", 1e-3), ("rh", "%", 1)])
def test_negative_codes_are_no_amounts_but_packing_errors_are(name, units, scale):
    masked = mask_implausible(array([-9 * scale, -1 * scale, -0.01 * scale, 0, 9999], units, name))
    assert masked.isnull().values.tolist() == [True, True, False, False, True]

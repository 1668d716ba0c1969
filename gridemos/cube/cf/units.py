"""Units: their many spellings, conversion through pint, and CF strings for derived units."""

import functools
import math
import re
from typing import Any

import xarray as xr

from gridemos.cube.remedies import SET_UNITS
from gridemos.errors import Either, InputError, Option, warn

_SPEED = "m s-1"
_METRES = [length + plural for length in ("meter", "metre") for plural in ("", "s")]
_CELSIUS = ["c", "degc", "degreec", "degreesc", "°c", "ºc", "℃", "celsius"]

# Each CF unit with what people write for it, in lower case without spaces or underscores. pint
# would misread several: to it ms-1 is per millisecond, C a coulomb and mb a millibarn.
_SPELLINGS = {
    _SPEED: [
        *("ms-1", "m/s", "m/sec", "msec-1", "mps"),
        *(m + per + s for m in _METRES for per in ("per", "/") for s in ("second", "sec", "s")),
    ],
    "knot": ["knot", "knots", "kt", "kts", "kn"],
    "km h-1": ["kmh-1", "km/h", "km/hr", "kmhr-1", "kph", "kmh", "kmph"],
    "mile h-1": ["mph", "mi/h", "mih-1", "mileh-1", "mile/h", "miles/hour", "milesperhour"],
    "K": ["k", "kelvin", "kelvins", "degk", "degreek", "degreesk", "°k", "degreeskelvin"],
    "degC": [*_CELSIUS, "degreecelsius", "degreescelsius", "degcelsius", "centigrade"],
    "degF": [
        *("f", "degf", "degreef", "degreesf", "°f", "ºf", "℉", "fahrenheit"),
        *("degreefahrenheit", "degreesfahrenheit"),
    ],
    "Pa": ["pa", "pascal", "pascals"],
    "hPa": ["hpa", "hectopascal", "hectopascals", "mb", "mbar", "millibar", "millibars"],
    "%": ["%", "percent"],
    "1": ["1", "(0-1)", "dimensionless", "fraction"],
}
_CF_SPELLING = {alias: units for units, aliases in _SPELLINGS.items() for alias in aliases}
_NOT_STATED = {"", "unknown", "none", "nounit", "?", "-", "~", "n/a"}
_SUPERSCRIPTS = str.maketrans("⁻−⁰¹²³·", "--0123 ")
_TERM = re.compile(r"\s*(/|per\s)?[\s.*]*([^\W\d]+|%)([+-]?\d+)?")
# Products and powers of temperatures have no offset, so degC squared is written K2.
_DEGREE = {"degC": "K", "degF": "degR"}
_STALE_ATTRS = ("valid_range", "valid_min", "valid_max", "actual_range", "GRIB_units")


@functools.lru_cache
def canonical(units: str) -> str:
    """The CF spelling of ``units``. What cannot be read comes back as it is."""
    text = re.sub(r"\*\*|\^", "", str(units).translate(_SUPERSCRIPTS)).strip()
    if known := _CF_SPELLING.get(re.sub(r"[\s_.*{}]", "", text).lower()):
        return known
    terms = _terms(text)
    return str(units).strip() if terms is None else _join(terms)


def stated(units: object) -> str | None:
    """The CF spelling of ``units``, or None if they are absent or a word such as "unknown"."""
    text = units.decode(errors="replace") if isinstance(units, bytes) else str(units)
    return None if re.sub(r"[\s_]", "", text).lower() in _NOT_STATED else canonical(text)


def conversion(source: str, target: str) -> tuple[float, float] | None:
    """Scale and offset that take values from ``source`` to ``target``; None if nothing does."""
    return _conversion(canonical(source), canonical(target))


def same_units(a: str | None, b: str | None) -> bool:
    """Whether two spellings mean the same unit. Two absent units are the same."""
    a, b = stated(a), stated(b)
    if a is None or b is None:
        return a == b
    return conversion(a, b) == (1.0, 0.0)


def is_speed(units: str | None) -> bool:
    """Whether wind could be given in these units. A rain rate such as mm h-1 does not count."""
    units = stated(units)
    change = conversion(units, _SPEED) if units else None
    return change is not None and change[0] >= 1e-3


def convert(array: xr.DataArray, units: str | None) -> xr.DataArray:
    """``array`` in ``units``, lazily. Where only one side states units, both are taken to agree."""
    source, target = stated(array.attrs.get("units")), stated(units)
    subject = "the data" if array.name is None else repr(array.name)
    if source is None and target is None:
        return array
    if source is None:
        warn(
            f"No units are stated for {subject}, so {units} is assumed. ",
            SET_UNITS,
            " to confirm or correct this.",
        )
        return array.assign_attrs(units=units)
    if target is None:
        warn(
            f"The units of {subject} are {source}, but what it is paired with states none, so the "
            "same is assumed. ",
            Either('Set attrs["units"] on', ("Give ", Option("units"), " for")),
            " the forecast to confirm or correct this.",
        )
        return array
    change = conversion(source, target)
    if change is None:
        raise InputError(
            f"Cannot convert {subject} from {array.attrs['units']!r} to {units!r}. Check that both "
            "sides hold the same quantity, and correct ",
            Either('attrs["units"]', "the units attribute"),
            " if it is wrong (for example m s-1, knots, km/h, mph, K, degC, hPa).",
        )
    if change == (1.0, 0.0):
        return array if array.attrs["units"] == units else array.assign_attrs(units=units)
    scale, offset = change
    converted = array * scale + offset if offset else array * scale
    kept = {key: value for key, value in array.attrs.items() if key not in _STALE_ATTRS}
    converted.attrs = kept | {"units": units}
    converted.encoding = {k: v for k, v in array.encoding.items() if k == "grid_mapping"}
    return converted


def power(units: str, n: int) -> str:
    """The CF string for ``units`` to the power ``n``."""
    return canonical(units) if n == 1 else _product((units, n))


def ratio(numerator: str, denominator: str) -> str:
    """The CF string for one unit divided by another."""
    return _product((numerator, 1), (denominator, -1))


def _product(*factors: tuple[str, int]) -> str:
    total: dict[str, int] = {}
    for units, n in factors:
        units = canonical(units)
        terms = _terms(_DEGREE.get(units, units))
        for symbol, exponent in ({f"({units})": 1} if terms is None else terms).items():
            total[symbol] = total.get(symbol, 0) + n * exponent
    return _join(total)


def _terms(text: str) -> dict[str, int] | None:
    """The exponent of each symbol in a plain product such as "kg/m2 s-1", else None."""
    text = re.sub(r"^1\s*(?=/|$)", "", text)
    if _TERM.sub("", text).strip():
        return None
    terms: dict[str, int] = {}
    for divided, symbol, exponent in _TERM.findall(text):
        terms[symbol] = terms.get(symbol, 0) + int(exponent or 1) * (-1 if divided else 1)
    return terms


def _join(terms: dict[str, int]) -> str:
    return " ".join(f"{s}{'' if n == 1 else n}" for s, n in terms.items() if n) or "1"


@functools.cache
def _registry() -> Any:
    # pint's registry takes most of a second to build, so `_conversion` avoids it for SI units.
    import pint

    return pint.UnitRegistry()


@functools.cache
def _conversion(source: str, target: str) -> tuple[float, float] | None:
    if source == target:
        return 1.0, 0.0
    if {source, target} <= {_SPEED, "K", "Pa"}:
        return None
    old, new = _parse(source), _parse(target)
    if old is None or new is None or old.dimensionality != new.dimensionality:
        return None
    try:
        offset, far = (_registry().convert(value, old, new) for value in (0.0, 2.0**20))
    except TypeError:  # a temperature against a temperature difference
        return None
    scale = (far - offset) / 2.0**20
    return 1.0 if math.isclose(scale, 1, rel_tol=1e-12) else scale, offset


def _parse(units: str) -> Any:
    """The pint unit, or None. UDUNITS exponents such as s-1 are spelt out first."""
    terms = _terms(units)
    if terms is not None:
        units = "*".join(s if n == 1 else f"{s}**{n}" for s, n in terms.items())
    registry = _registry()
    try:
        return registry.parse_units(units)
    except Exception:  # pint's parser lets tokeniser and assertion errors through
        return None

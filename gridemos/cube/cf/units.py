"""Units: their many spellings, conversion through pint, and CF strings for derived units."""

import functools
import math
import re
from typing import Any

import xarray as xr

from gridemos.cube.cf.names import stated_attr
from gridemos.cube.cf.quantities import Kind, Known, candidates
from gridemos.cube.remedies import SET_UNITS
from gridemos.errors import Either, InputError, Option, warn

_SPEED = "m s-1"
_METRES = [length + plural for length in ("meter", "metre") for plural in ("", "s")]
_CELSIUS = ["c", "degc", "degreec", "degreesc", "°c", "ºc", "℃", "celsius"]

# Each CF unit with what people write for it, in lower case without spaces or underscores. pint
# would misread several: to it ms-1 is per millisecond, C a coulomb, mb a millibarn, and nm/h
# nanometres, not nautical miles, an hour.
_SPELLINGS = {
    _SPEED: [
        *("ms-1", "m/s", "m/sec", "msec-1", "mps"),
        *(m + per + s for m in _METRES for per in ("per", "/") for s in ("second", "sec", "s")),
    ],
    "knot": ["knot", "knots", "kt", "kts", "kn", "nm/h", "nm/hr", "nmh-1", "nmi/h", "nmih-1"],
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
    "1": ["1", "(0-1)", "0-1", "dimensionless", "fraction", "proportion"],
    "okta": ["okta", "oktas", "octa", "octas", "eighths", "achtel"],
    "0.1": ["tenths"],
    "degree": ["degree", "degrees", "deg", "°", "degreetrue", "degreestrue", "degt", "grad"],
    "m": ["mofwaterequivalent", "mofwater", "mwe"],
    "inch": ["in", "inch", "inches"],
    "kg m-2": ["kg/m2", "kgm-2", "l/m2", "lm-2"],
}
_CF_SPELLING = {alias: units for units, aliases in _SPELLINGS.items() for alias in aliases}
_NOT_STATED = {"", "unknown", "none", "nounit", "?", "-", "~", "n/a"}
_SUPERSCRIPTS = str.maketrans("⁻−⁰¹²³·", "--0123 ")
_TERM = re.compile(r"\s*(/|per\s)?[\s.*]*([^\W\d]+|%)([+-]?\d+)?")
# A factor before a unit: 0.1 m/s, 1e-3 m, 10-1 m s-1, 1/10 degC, tenths of mm.
_FACTOR = re.compile(
    r"(?:(?P<tenths>tenths?(?: of)?(?: an?\b)?)|10(?P<power>-\d+)|1 */ *(?P<divisor>[1-9]\d*)"
    r"|(?P<number>\d*[.,]?\d+(?:e[+-]?\d+)?))(?![\d.,])[\s*]*(?P<rest>(?![\s/\d-]).*|)",
    re.I,
)
# Units in which a speed is given lie between mm/s and this many m/s.
_SPEED_UNITS = (1e-3, 10.0)
_WATER_DENSITY = "1000 kg/m**3"
# Products and powers of temperatures have no offset, so degC squared is written K2.
_DEGREE = {"degC": "K", "degF": "degR"}
_STALE_ATTRS = ("valid_range", "valid_min", "valid_max", "actual_range", "GRIB_units")


@functools.lru_cache
def canonical(units: str) -> str:
    """The CF spelling of ``units``. What cannot be read comes back as it is."""
    text = re.sub(r"\*\*|\^", "", str(units).translate(_SUPERSCRIPTS)).strip()
    if known := _CF_SPELLING.get(re.sub(r"[\s_.*{}]", "", text).lower()):
        return known
    factor, rest = _split_factor(text)
    if rest != text:
        rest = canonical(rest)
        return rest if factor == 1 else f"{factor:.12g}" + f" {rest}" * (rest != "1")
    terms = _terms(text)
    return str(units).strip() if terms is None else _join(terms)


def _split_factor(text: str) -> tuple[float, str]:
    """A scaled unit such as "0.1 m s-1" as its factor and the rest."""
    found = _FACTOR.fullmatch(text)
    if found is None:
        return 1.0, text
    if found["number"]:
        factor = float(found["number"].replace(",", "."))
    else:
        factor = (
            1 / int(found["divisor"]) if found["divisor"] else 10.0 ** int(found["power"] or -1)
        )
    return (factor, found["rest"] or "1") if factor else (1.0, text)


def stated(units: object) -> str | None:
    """The CF spelling of ``units``, or None if they are absent or a word such as "unknown"."""
    text = units.decode(errors="replace") if isinstance(units, bytes) else str(units)
    return None if re.sub(r"[\s_]", "", text).lower() in _NOT_STATED else canonical(text)


def conversion(source: str, target: str, *, water: bool = False) -> tuple[float, float] | None:
    """Scale and offset that take values from ``source`` to ``target``; None if nothing does.

    With ``water``, a depth and a mass per area convert too: 1 mm is 1 kg m-2.
    """
    (old, source), (new, target) = (_split_factor(canonical(each)) for each in (source, target))
    change = _conversion(source, target, water)
    if change is None:
        return None
    scale = change[0] * old / new
    return 1.0 if math.isclose(scale, 1, rel_tol=1e-12) else scale, change[1] / new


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
    return change is not None and _SPEED_UNITS[0] <= change[0] <= _SPEED_UNITS[1]


def is_rate(units: str | None) -> bool:
    """Whether the units are per unit of time, as those of speeds and fluxes are."""
    per_time = r"\b(s|sec|second|min|minute|h|hr|hour|d|day)-1\b|\bk?W\b|knot"
    return bool(re.search(per_time, stated(units) or ""))


@functools.lru_cache
def measure(units: str | None) -> str:
    """What units measure, in the words of the table of quantities; empty if none of those."""
    units = stated(units)
    if units is None:
        return ""
    if is_speed(units):
        return "speed"
    # To pint an angle is a plain number.
    if _split_factor(units)[1] in ("degree", "rad", "radian", "radians"):
        return "angle"
    usual = {"temperature": "K", "pressure": "Pa", "share": "1", "water": "m", "water_rate": _SPEED}
    return next((key for key, to in usual.items() if conversion(units, to, water=True)), "")


def recognise(
    name: str | None, standard_name: str | None, long_name: str | None, units: str | None
) -> Known | None:
    """The row of the table of quantities that the names point to, and the units do not deny."""
    measured = measure(units)
    for row in candidates(name, standard_name, long_name):
        # A speed worked out from components often keeps the name of one of them.
        stale = row.measures == "speed" and row.kind is Kind.UNBOUNDED and says_speed(long_name)
        # A flux "in the x direction" is no direction.
        stale |= row.kind is Kind.DIRECTION and measured != "angle" and _has_dimension(units)
        if not stale and (not measured or measured in row.measures.split()):
            return row
    return None


def _has_dimension(units: str | None) -> bool:
    parsed = _parse(text) if (text := stated(units)) else None
    return parsed is not None and not parsed.dimensionless


def says_speed(words: str | None) -> bool:
    """Whether a name calls the quantity a speed, and no component of one."""
    return "speed" in (words or "").lower() and "component" not in (words or "").lower()


def convert(array: xr.DataArray, units: str | None, like: Known | None = None) -> xr.DataArray:
    """``array`` in ``units``, lazily. Where only one side states units, both are taken to agree.

    ``like`` is the quantity that ``array`` is taken for if its own names say nothing.
    """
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
    change = _checked_conversion(array, source, target, subject, like)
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


def _checked_conversion(
    array: xr.DataArray, source: str, target: str, subject: str, like: Known | None
) -> tuple[float, float] | None:
    """The conversion, if it makes sense for the quantity of ``array``."""
    if source == target:
        return 1.0, 0.0
    rows = candidates(*(stated_attr(array, key) for key in ("name", "standard_name", "long_name")))
    rows = rows or ([like] if like else [])
    measures = {measure(source), measure(target)}
    water = rows[0].is_water if rows else True
    if measures == {"water", "water_rate"}:
        raise InputError(
            f"Cannot convert {subject} from {source!r} to {target!r}: one is a rate and the other "
            "an amount. Multiply a mean rate by the length of its period, and correct its units."
        )
    if measures == {"speed", "water_rate"} and not (rows and water):
        odd = target if is_speed(source) else source
        raise InputError(
            f"Cannot convert {subject} from {source!r} to {target!r}: nobody gives a speed in "
            f"{odd!r}. ",
            SET_UNITS,
            " to say what is meant, such as knots or mph. A rain rate needs a name that says so.",
        )
    if "angle" in measures and len(measures) > 1:
        return None
    return conversion(source, target, water=water)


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

    registry: Any = pint.UnitRegistry()
    registry.define("okta = 1 / 8")
    return registry


@functools.cache
def _conversion(source: str, target: str, water: bool) -> tuple[float, float] | None:
    if source == target:
        return 1.0, 0.0
    if {source, target} <= {_SPEED, "K", "Pa"}:
        return None
    old, new = _parse(source), _parse(target)
    if old is None or new is None:
        return None
    if old.dimensionality != new.dimensionality:
        depths = [_parse(depth).dimensionality for depth in ("m", _SPEED)]
        if not water or not (old.dimensionality in depths or new.dimensionality in depths):
            return None
        density = _registry()(_WATER_DENSITY) ** (1 if old.dimensionality in depths else -1)
        if (old.dimensionality * density.dimensionality) != new.dimensionality:
            return None
        return float((density * old).to(new).magnitude), 0.0
    try:
        offset, far = (_registry().convert(value, old, new) for value in (0.0, 2.0**20))
    except TypeError:  # a temperature against a temperature difference
        return None
    scale = (far - offset) / 2.0**20
    return scale, offset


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

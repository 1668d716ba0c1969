"""What a column's name says: its kind, and the units of its numbers."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gridemos.cube.cf.names import ISSUE_NAMES, LEAD_NAMES, MEMBER_NAMES, VALID_NAMES
from gridemos.cube.cf.units import canonical, conversion

TIME_KINDS = ("valid", "issue", "time", "date", "year")


def _either(names: tuple[str, ...]) -> str:
    return "|".join(name.replace("_", "") for name in names)


# Matched against the name in lower case, without its units and with only letters and digits.
_KINDS = {
    "valid": _either(VALID_NAMES) + "|valid(ity)?(date|dttm|datetime)?|(obs|observation|observed)"
    "(time|date|datetime|at)|messdatum|referencetimestamp",
    "issue": _either(ISSUE_NAMES) + "|(init|issue|run|ref|base|fcst|analysis)(date|datetime|dttm)"
    "|issued(at)?|run|cycle",
    "lead": _either(LEAD_NAMES) + "|horizon|fhr|fxx|(forecast|fc|fcst)(hour|step|lead)",
    "time": "time|datetime|timestamp|dttm|dtg|utc|zeit|uhrzeit|zeitstempel|heure|hora|tid|hhmm",
    "date": "date|datum|fecha|yyyymmdd(hh(mm)?)?",
    "year": "year|yyyy|yy|yr|jahr",
    "month": "month|mo|monat",
    "day": "day|dy|tag",
    "hour": "hour|hh|hr|stunde",
    "minute": "minute",
    "member": _either(MEMBER_NAMES) + "|mbr|mem|ensmember|(member|ensemble)(number|no)",
    "station": "(stations?|site|stn|location|wmo|icao|sensor)(id|code|number|no|nr|num|abbr)?"
    "|sid|stid|stationlocation|(observation|weather)station",
    "name": "(station|site|location)?name",
    "id": "id",
    "latitude": "(station)?(lat|latitude)",
    "longitude": "(station)?(lon|long|lng|longitude)",
    "elevation": "(station)?(elev|elevation|alt|altitude)",
    "units": "units?",
    "zone": "tz|timezone",
    "quantity": "variable|parameter|element",
}
_AUXILIARY = re.compile(
    r"(^|_)(q[cn]\d*|flags?|quality|status|eor|record|index|row|unnamed|dir|direction|"
    r"wdir|wd|drct|winddir|winddirection|windrichtung|comments?|remarks?|notes?|height)(_|$)|^$"
)
_QUANTITY = re.compile(
    r"(^|_)(wind|windspeed|speed|spd|gusts?|wspd|ws|ff|fx|sknt|u|v|t|temp|temperature|tmp[cf]?|"
    r"dewpoint|pressure|mslp|slp|humidity|rh|rain|rainfall|precip|precipitation|value|obs|"
    r"observation|observed|forecast|mean|windgeschwindigkeit|[uvts]\d+m?|ws\d+m?)(_|$)"
)
_BRACKETS = re.compile(r"(.*?)[\s_]*[(\[]\s*(?:in )?(.*?)\s*[)\]]")
_SUFFIX = re.compile(
    r"(.+?)[\s_,]+(?:in[\s_])?(m/s|m[\s_]?s-?1?|mps|kts?|kn|knots|km/h|km_?h|kph|mph|deg_?[cf]|°[cf]|"
    r"hpa|mm|utc|gmt|local|hours?|hrs?|h|days|minutes|seconds)",
    re.I,
)
# MM is the month after a year and the minute after an hour. Elsewhere DD is the wind direction.
_NEXT_DATE_PART = {
    "year": (("m", "mm", "mn", "mon"), "month"),
    "month": (("d", "dd", "da"), "day"),
    "hour": (("mm", "mn", "mi", "min"), "minute"),
}
_SOME_TIME = re.compile(
    r"(?!.*(lead|zone|creat|updat|modif))([a-z]+_){0,2}(date|time|datetime|timestamp)(_[a-z]+){0,2}"
)
_SCALED = re.compile(r"(?:0[.,](0{0,3})1|1/1(0{1,4}))\s*\*?\s*([^\d\s].*)")
_USUAL_UNITS = {
    "m s-1", "knot", "km h-1", "mile h-1", "K", "degC", "degF", "Pa", "hPa", "%", "mm", "cm", "m",
    "inch", "inches", "kg m-2", "mm h-1", "W m-2", "okta", "oktas", "octa", "octas", "bft",
    "beaufort", "deg", "degt", "degrees", "°",
}  # fmt: skip
_REFERENCE_UNITS = ("m s-1", "K", "Pa", "1", "m", "kg m-2", "kg m-2 s-1", "W m-2", "J m-2")
_SUFFIX_UNITS = {"ms": "m s-1", "m_s": "m s-1", "m s": "m s-1", "ms1": "m s-1", "m_s1": "m s-1"}


@dataclass(frozen=True)
class Header:
    """What is known of a column, from its name ``text`` and from the lines around that."""

    text: str
    name: str
    #: What stands in brackets or at the end: units, a time zone or a remark.
    note: str | None
    kind: str | None
    #: The units that a row of units or a comment gives.
    given_units: str | None = None
    #: Numbers that are codes, each with the value that it stands for.
    codes: tuple[tuple[float, float], ...] = ()

    @property
    def units(self) -> str | None:
        # Elsewhere "min" and "day" are remarks.
        if re.search("(?i)sun|duration", self.name) and self.note in ("s", "min", "h", "hours"):
            return self.note
        return units_in(self.note or "") or self.given_units

    @property
    def is_auxiliary(self) -> bool:
        """A flag, a counter or a direction: never the quantity unless it is asked for."""
        return bool(_AUXILIARY.search(_words(self.name)))

    @property
    def is_quantity(self) -> bool:
        return bool(_QUANTITY.search(_words(self.name)))

    def answers_to(self, wanted: str) -> bool:
        return _words(wanted) in (_words(self.text), _words(self.name))


def units_in(text: str, *, usual_only: bool = False) -> str | None:
    """The part of ``text`` that is a unit, as against a remark such as "10 m" or "mean".

    ``usual_only`` is for free text, where many a short word happens to be some unit.
    """
    for part in re.split(r"[()\[\];]|,(?!\d)", unicodedata.normalize("NFKC", text)):
        part = re.sub(r"^in (?=\S)", "", part.strip())
        units = split_scale(part)[1]
        if canonical(units) in _USUAL_UNITS or units.lower() in _USUAL_UNITS:
            return part
        is_word = units[:1] and not units[0].isdigit() and not usual_only
        if is_word and any(conversion(units, other) for other in _REFERENCE_UNITS):
            return part
    return None


def split_scale(units: str) -> tuple[int, str]:
    """Units such as "0.1 m/s" as their divisor and their plain part: 10 and "m/s"."""
    scaled = _SCALED.fullmatch(units.strip())
    if scaled is None:
        return 1, units
    return 10 ** (len(scaled[1]) + 1 if scaled[2] is None else len(scaled[2])), scaled[3]


def read_headers(names: Sequence[str], *, guess_time: bool = True) -> list[Header]:
    """The headers of one table, where a name can depend on the others."""
    headers = [read_header(name) for name in names]
    for position in range(1, len(headers)):
        spellings, kind = _NEXT_DATE_PART.get(headers[position - 1].kind or "", ((), None))
        if headers[position].name.lower() in spellings:
            headers[position] = replace(headers[position], kind=kind)
    if guess_time and not any(header.kind in TIME_KINDS for header in headers):
        return [
            replace(h, kind="time") if not h.kind and _SOME_TIME.fullmatch(_words(h.name)) else h
            for h in headers
        ]
    return headers


@functools.lru_cache(maxsize=4096)
def read_header(text: str) -> Header:
    if kind := _kind(text):
        return Header(text, text, None, kind)
    plain = unicodedata.normalize("NFKC", text)
    name, note = text, None
    if bracketed := _BRACKETS.fullmatch(plain):
        name, note = bracketed.groups()
    elif suffixed := _SUFFIX.fullmatch(plain):
        name, note = suffixed[1], _SUFFIX_UNITS.get(suffixed[2].lower(), suffixed[2])
    elif (prefixed := re.fullmatch(r"(?i)(local|utc)[\s_]*(.+)", text)) and _kind(prefixed[2]):
        note, name = prefixed.groups()
    kind = _kind(name)
    if kind in ("issue", "valid") and re.fullmatch("(?i)hours?|hrs?|h", str(note)):
        return Header(text, text, None, f"{kind}_hour")
    return Header(text, name, note, kind)


def _words(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", text))
    return re.sub(r"[\W_]+", "_", spaced.lower()).strip("_")


def _kind(text: str) -> str | None:
    if re.search(r"[(\[（]", text):
        return None
    key = _words(text).replace("_", "")
    return next((kind for kind, names in _KINDS.items() if re.fullmatch(names, key)), None)

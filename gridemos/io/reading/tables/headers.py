"""What a column's name says: its kind, and the units of its numbers."""

import re
import unicodedata
from dataclasses import dataclass

from gridemos.cube.cf.names import ISSUE_NAMES, LEAD_NAMES, MEMBER_NAMES, VALID_NAMES


def _either(names: tuple[str, ...]) -> str:
    return "|".join(name.replace("_", "") for name in names)


# Matched against the name in lower case, without its units and with only letters and digits.
_KINDS = {
    "valid": _either(VALID_NAMES) + "|valid(ity)?(date|dttm|datetime)?|(obs|observation|observed)"
    "(time|date|datetime|at)|messdatum",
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
    "station": "(stations?|site|stn|location|wmo|icao|sensor)(id|code|number|no|nr|num)?|sid|stid",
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
    r"hpa|utc|gmt|local|hours?|hrs?|h|days|minutes|seconds)",
    re.I,
)
_SUFFIX_UNITS = {"ms": "m s-1", "m_s": "m s-1", "m s": "m s-1", "ms1": "m s-1", "m_s1": "m s-1"}


@dataclass(frozen=True)
class Header:
    """``note`` is what stands in brackets or at the end: units, or a time zone."""

    text: str
    name: str
    note: str | None
    kind: str | None

    @property
    def is_auxiliary(self) -> bool:
        """A flag, a counter or a direction: never the quantity unless it is asked for."""
        return bool(_AUXILIARY.search(_words(self.name)))

    @property
    def is_quantity(self) -> bool:
        return bool(_QUANTITY.search(_words(self.name)))

    def answers_to(self, wanted: str) -> bool:
        return _words(wanted) in (_words(self.text), _words(self.name))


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

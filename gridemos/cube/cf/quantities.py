"""The table of known quantities: their names, and what kind of values they take."""

import functools
import re
from enum import StrEnum
from typing import NamedTuple


class Kind(StrEnum):
    """What values a quantity takes, which decides the distributions that suit it."""

    #: Far from any limit, as temperature, pressure and wind components are.
    UNBOUNDED = "unbounded"
    #: From zero up, and seldom exactly zero.
    SPEED = "speed"
    #: From zero up, and often exactly zero, as rain is.
    AMOUNT = "amount"
    #: From none to all, and often at either limit, as cloud cover is.
    FRACTION = "fraction"
    #: On a circle.
    DIRECTION = "direction"


class Known(NamedTuple):
    """A row of the table."""

    #: The quantity in words. None for a row that covers several, and so only tells the kind.
    label: str | None
    kind: Kind
    #: What its units may measure, as `units.measure` says it. Other units show a stale name.
    measures: str
    #: A pattern for the whole of a standard name or long name, once `_words` has tidied it.
    words: str
    #: Usual variable names, in lower case and without a height, such as "si" for si10.
    short: str = ""
    #: The CF cell method that the quantity has by its nature.
    method: str | None = None
    #: Whether a general name never means it, as "temperature" does not mean the dew point.
    special: bool = False

    @property
    def is_water(self) -> bool:
        """Whether a depth of it is one of liquid water, so that 1 mm is 1 kg m-2."""
        return "water" in self.measures and "depth" not in self.measures


_U, _S, _A, _F = Kind.UNBOUNDED, Kind.SPEED, Kind.AMOUNT, Kind.FRACTION
_ANY = "speed temperature pressure angle share water water_rate"
_DEGREES = "temperature angle"  # temperatures are written in plain "degrees" too
_WATER, _RATE = "water share", "water_rate speed"
_PRECIPITATION = "(lwe )?(thickness of )?(total )?precipitation"
_WIND = "({0}ward|{1}|{2}|{3}) wind( component)?|{3} component of wind"


def _containing(words: str) -> str:
    return rf".*\b({words})\b.*"


#: Names of a quantity that can take any value, whatever it is the difference of.
DIFFERENCE = _containing("anomal(y|ies)|difference|tendency|change|error|shear|bias(?!.corr|.adj)")

# The first row that matches counts, so the general rows come last.
TABLE = (
    Known(None, _U, _ANY, DIFFERENCE),
    Known("wind direction", Kind.DIRECTION, "angle", "wind ?(from )?direction",
          "wdir wd dd drct winddir wind_dir dir_wind"),
    Known("wind gust", _S, "speed", "(wind ?)?(speed of )?gusts?( speed| wind)?|wind speed gust",
          "fg ifg gust gusts gst wgust wg fx vmax", "maximum"),
    Known("wind speed", _S, "speed", "wind ?speed", "si ws wspd wspeed ff sfcwind sknt"),
    Known("eastward wind", _U, "speed", _WIND.format("east", "x", "zonal", "u"),
          "u ua uas ugrd uwnd"),
    Known("northward wind", _U, "speed", _WIND.format("north", "y", "meridional", "v"),
          "v va vas vgrd vwnd"),
    Known("dew point", _U, _DEGREES, f"(?!.*depression){_containing('dew ?(point)?')}",
          "d td dpt dewp dwpf dwpc tdps", special=True),
    Known("wet-bulb temperature", _U, _DEGREES, _containing("wet ?bulb"), special=True),
    Known("sea-surface temperature", _U, _DEGREES, "sea surface temperature", "sst tos"),
    Known("skin temperature", _U, _DEGREES, "skin temperature", "skt"),
    Known("soil temperature", _U, _DEGREES, "soil temperature.*", "stl tsoil"),
    Known("air temperature", _U, _DEGREES, "air temperature",
          "t ta tas tair tmp tmpf tmpc tmax tmin tasmax tasmin mxt mnt"),
    Known("sea-level pressure", _U, "pressure",
          "(air )?pressure at (mean )?sea level|(mean )?sea level pressure",
          "msl mslp slp psl prmsl pmsl"),
    Known("surface pressure", _U, "pressure", "surface (air )?pressure", "sp ps psfc"),
    Known("precipitation rate", _A, _RATE, f"{_PRECIPITATION} (rate|flux)", "prate tprate mtpr"),
    Known("precipitation amount", _A, _WATER, f"{_PRECIPITATION} amount( acc)?|total precipitation",
          "tp apcp tot_prec", "sum"),
    Known("cloud cover", _F, "share", "(total )?cloud (area fraction|cover|fraction|amount)",
          "tcc tcdc clt clct"),
    Known("relative humidity", _F, "share", "relative humidity", "r rh hur hurs relhum relh"),
    Known("sunshine duration", _A, "", "duration of sunshine|sunshine duration", "sund dursun",
          "sum"),
    *(Known(f"{level} cloud cover", _F, "share", f"{words} (type )?cloud (area fraction|cover)"
            f"|cloud ?cover {words}", short, special=True)
      for level, words, short in (("low", "low", "lcc"), ("medium", "(medium|mid)", "mcc"),
                                  ("high", "high", "hcc"))),
    *(Known(part, _A, f"{_WATER} {_RATE}", f"(lwe (thickness of )?)?{words}( amount| rate| flux)?",
            short, special=True)
      for part, words, short in (
          ("convective precipitation", "convective precipitation", "cp acpcp"),
          ("large-scale precipitation", "(large scale|stratiform) precipitation", "lsp"),
          ("snowfall", "snowfall", "sf"))),
    Known(None, Kind.DIRECTION, "angle", _containing("direction"), "mwd"),
    Known(None, _U, _DEGREES, _containing("temperature|temp")),
    Known(None, _U, "pressure", _containing("pressure")),
    Known(None, _U, "water", _containing("geopotential|heat flux|evaporation|net.*radiation"),
          "gh"),
    Known(None, _F, "share", _containing("area fraction|cloud cover|cloudiness|relative humidity"),
          "cloud cloudcover siconc"),
    Known(None, _A, "water depth",
          r"(?!.*\b(lwe|water)\b).*(snow.*(depth|thickness)|thickness.*snow).*", "sde snod"),
    Known(None, _A, f"{_WATER} {_RATE}",
          _containing("precip(itation)?|rain(fall)?|snowfall|runoff"),
          "pr prcp prec pcp rr rrr"),
    Known(None, _A, "", _containing("downwelling shortwave|solar radiation downwards"),
          "ssrd rsds ghi"),
    Known(None, _S, "speed", r"(?!.*component).*\b(speed|gusts?)\b.*|wind"),
)  # fmt: skip

_HEIGHT = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?) ?(?:m|metres?|meters?)\b")
_EXTREMES = {
    "maximum": r"\b(max|maximum|peak)\b|^(t(as)?max|mx2t\d*|txk?)\b",
    # After a number, "min" counts minutes.
    "minimum": r"(?<!\d )(?<!/)(?<!per )\b(min|minimum)\b|^(t(as)?min|mn2t\d*|tnk?)\b",
}
# Beside a short name, as in tp_mean or obs_t2m. One letter alone could be anything.
_AFFIX = "(mean|ens|ensmean|obs|observed|fc|fcst|forecast)"
_AFFIXES = re.compile(rf"^{_AFFIX}_(?=\w\w)|(?<=\w\w)_{_AFFIX}$")
_ASIDES = re.compile(
    r"\b(synthetic|observed|forecast|instantaneous|maximum|minimum|daily|hourly|near surface)\b"
    r"|\b(at|in the last|since previous)\b(?! (mean )?sea level).*"
)


def _words(name: str) -> str:
    return re.sub(r"[_\-,()]", " ", name.lower())


@functools.lru_cache(1024)
def candidates(name: str | None, standard_name: str | None, long_name: str | None) -> list[Known]:
    """The rows that the names of a variable point to, likeliest first."""
    found = []
    for text in filter(None, [standard_name] if standard_name else [name, long_name]):
        words = " ".join(_ASIDES.sub("", _HEIGHT.sub("", _words(text))).split())
        short = re.sub(r"_?\d+m?(_\d+)?$|\d+", "", _AFFIXES.sub("", text.lower()))
        if text.lower() == "d":  # the dew point has a height, as in d2m; alone it is a direction
            short = ""
        found += [r for r in TABLE if short in r.short.split() or re.fullmatch(r.words, words)]
    if standard_name and not found:
        # Files put all sorts in standard_name, such as the short name once more.
        return [row._replace(label=None) for row in candidates(name, None, long_name)]
    # A word such as "anomaly" in any name overrules the rest.
    if any(re.fullmatch(DIFFERENCE, _words(t or "")) for t in (name, standard_name or long_name)):
        return [TABLE[0]]
    return found


def height_in_names(name: str | None, long_name: str | None) -> float | None:
    """The height in metres that a name such as si10, 100u or wind_speed_80m states."""
    short = (name or "").lower()
    if bare := re.fullmatch(r"(?:si|ws|fg|u|v)(10|100)(?:_\d+)?|(10|100)(?:si|fg|u|v)", short):
        return float(bare[1] or bare[2])
    stated = _HEIGHT.search(_words(short)) or _HEIGHT.search(_words(long_name or ""))
    return float(stated[1]) if stated else None


def pressure_in_names(name: str | None, long_name: str | None) -> float | None:
    """The pressure level in hPa that a name such as t850 or wind_speed_925hPa states."""
    bare = re.fullmatch(r"(?:t|u|v|r|ws|z|gh)_?(925|850|700|500)", (name or "").lower())
    stated = bare or re.search(r"(\d{3,4}) ?(?:hpa|mb)\b", _words(f"{name} {long_name}"))
    return float(stated[1]) if stated else None


def extreme_in_names(name: str | None, long_name: str | None) -> str | None:
    """The cell method that a name such as tasmax, mn2t6 or wind_speed_max states."""
    for method, pattern in _EXTREMES.items():
        if re.search(pattern, _words(name or "")) or re.match(
            rf"(daily |hourly )?{method} ", (long_name or "").lower()
        ):
            return method
    return None

"""Say the library's remedies, which are Python, as the flags that a command has for them."""

import re
from collections.abc import Collection

from gridemos.report.command_line import flag

_QUOTED = r"""'[^']*'|"[^"]*\""""
_VALUE = rf"{_QUOTED}|\[[^\]]*\]|\([^)]*\)|<[^>]*>|\.\.\.|None|True|False|-?\d+(?:\.\d+)?"
# Neither end touches a path, in which lead=24 is a folder.
_OPTION = re.compile(rf"(?<![\w/.=-])(?<!\w\()([a-z_]+)=({_VALUE})?(?![\w/])")
_BARE_OPTION = re.compile(r"(?<![\w/.'\"=(-])[a-z]+(?:_[a-z]+)+(?![\w/='\"]|\.\w)")
_XARRAY_CALL = re.compile(r"(?<= )\.[a-z_]+\(")

_PHRASES = (
    (r"set_axes\(lead=[^,)]*, lead_units=", "set_axes(lead="),
    (r"(?:\.emos\.)?set_axes\(([^)]*)\)", lambda found: found[1].replace(", ", " ")),
    (r"\b[a-z_]+=True \((--[\w-]+)\)", r"\1"),
    (r"predictors=\{'(\w+)': field\}", r"predictors='\1=FILE'"),
    (r"\.emos\.over_period\(([^,)]*), how=([^)]*)\)", r"period=\1 period_how=\2"),
    (r"(?<![\w-])(how|offset|min_share)=", r"period_\1="),
    (r"(?<![\w-])method=", "interpolation_method="),
    (r"(?:\.emos\.)?\bover_period\b(?:\(\.\.\.\))?", "--period"),
    (r"^(keep|search|reference|groups|every) (?=names|is|has|must)", r"\1= "),
    (r"^Both (\w+) and (\w+) are given", r"Both \1= and \2= are given"),
    (r"\bfit\(window=None\)", "gridemos fit --window none"),
    (r"(?:(?:forecast)?\.emos\.)?\b(fit|predict|calibrate|tune)\(\w*\)", r"gridemos \1"),
    (r'Set attrs\["units"\]', "Give obs_units= for observations, or units= for a forecast,"),
    (r"Read it with open_result", "gridemos inspect says what it holds"),
    (r"are read by open_observations", "go after --obs"),
    (r"=\(first, last\)", "='FIRST..LAST'"),
    (r"\b(selection|verification)=\('?([^,']*)'?, '?([^)']*)'?\)", r"\1='\2..\3'"),
    (
        r"Add them with \.assign_coords\(latitude=\('station'.*",
        "Give the observations a latitude and a longitude, as columns or coordinates.",
    ),
)


def as_flags(message: str, options: Collection[str], prefix: str = "") -> str:
    """``message`` for a command with these options. ``prefix`` marks those of observations."""

    def spelt(found: re.Match[str]) -> str:
        option, value = found[1], found[2] or ""
        option = prefix + option if prefix + option in options else option
        if option not in options:
            return found[0]
        return f"{flag(option)} {_as_text(value)}".rstrip()

    def bare(found: re.Match[str]) -> str:
        # issue_time and valid_time are just as often the names of coordinates.
        known = found[0] in options and not found[0].endswith("_time")
        return flag(found[0]) if known else found[0]

    for pattern, replacement in _PHRASES:
        message = re.sub(pattern, replacement, message)  # type: ignore[call-overload]
    message = _BARE_OPTION.sub(bare, _OPTION.sub(spelt, message))
    return _XARRAY_CALL.sub(r"xarray's \g<0>", message, count=1)


def _as_text(value: str) -> str:
    if value in ("...", "True", "[...]"):
        return ""
    if value[:1] in ("[", "("):
        return re.sub(r"""['" ]""", "", value[1:-1])
    if ".." in value:
        return value.replace("None", "").replace("'", "")
    if re.fullmatch(r"""(['"])[\w.,:+/=-]+\1""", value):
        return value[1:-1]
    return "none" if value == "None" else value

"""Which columns of a table label its rows, and which hold its values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from gridemos.errors import InputError, Option
from gridemos.io.reading.request import NoMembersError, Request, listing, remedy, split_names
from gridemos.io.reading.tables.header_block import Table
from gridemos.io.reading.tables.headers import TIME_KINDS, Header, read_headers
from gridemos.io.reading.tables.numbers import holds_numbers
from gridemos.io.reading.variables import choose

COLUMNS = "columns"

_NUMBERED_MEMBER = re.compile(
    r"(?:.*[\W_])?(?:m|e|p|pf|ens|mem|mbr|member|gep|realization|number)[\W_]*(\d+)|(\d+)", re.I
)
_CONTROL = re.compile(r"(?:.*[\W_])?(control|ctrl|ctl|cf|c00|gec00)", re.I)
# The wind tables of the Deutscher Wetterdienst give their units only in a separate document.
_DWD_SPEEDS = {"F": "wind_speed", "FF": "wind_speed", "FF_10": "wind_speed", "FM": "wind_speed"}
_DWD_SPEEDS |= dict.fromkeys(("FX", "FX_10", "FX_911"), "wind_speed_of_gust")
_DWD_DIRECTIONS = ("D", "DD", "DD_10", "DX_10")


@dataclass(frozen=True)
class Columns:
    """The columns that label the rows, by their kind, and those that hold ``values``.

    With one column a station or member, ``across`` says which, and ``labels`` names each.
    """

    kinds: dict[str, Header]
    values: list[Header]
    across: str | None = None
    labels: Sequence[Any] = ()
    name: str | None = None


def find_columns(table: Table, request: Request) -> Columns:
    frame = table.frame
    headers = [table.headers.get(h.text, h) for h in read_headers(list(frame.columns))]
    if len(frame) > 1:  # a database's row numbers are no station ids
        counters = [h for h in headers if h.kind == "id" and frame[h.text].is_unique]
        headers = [h for h in headers if h not in counters or h.text == request.station]
    wanted = [] if request.variable is None else _find(headers, request.variable)
    kinds = _kinds([header for header in headers if header not in wanted], request)
    rest = [
        header
        for header in headers
        if header not in kinds.values()
        and header.kind is None
        and (header.is_quantity or holds_numbers(frame[header.text]))
    ]
    if any(header.text.upper() == "MESS_DATUM" for header in headers):
        rest = [_as_dwd(header) for header in rest if header.text.upper() not in _DWD_DIRECTIONS]
        wanted = [_as_dwd(header) for header in wanted]
    name = request.variable if isinstance(request.variable, str) else None
    data = [header for header in rest if not header.is_auxiliary]

    one_column = request.member is None and len(wanted or data) == 1
    has_members = any(_member_number(header.name) is not None for header in data)
    dated = {"issue", "lead"} & kinds.keys() or request.issue_time or request.lead
    deterministic = request.moment or (one_column and dated and not has_members)
    if request.ensemble and "member" not in kinds and not deterministic:
        return _members_across(headers, data, kinds, request, name or table.quantity)
    if request.moment and not wanted and "quantity" not in kinds:
        raise InputError(
            Option(request.moment, request.variable),
            f" is not a column. Choose from: {listing((h.text for h in data), 30)}.",
        )
    several_sites = len(data) > 1 and not any(header.is_quantity for header in data)
    numbered_site = len(data) == 1 and data[0].name.isdigit()
    if request.station == COLUMNS or (
        "station" not in kinds and not wanted and (several_sites or numbered_site)
    ):
        data = [header for header in rest if header.text] if request.station == COLUMNS else data
        labels = [
            header.name if "(" in header.text or "[" in header.text else header.text
            for header in data
        ]
        return Columns(kinds, data, "station", labels, name or table.quantity)
    if wanted and len(wanted) == 1:
        return Columns(kinds, wanted, name=wanted[0].name)
    if "quantity" in kinds and len(data) == 1:
        return Columns(kinds, data, name=name)
    if not data and not wanted:
        raise InputError(
            f"Found no column of values among {listing(frame.columns, 30)}. ",
            remedy("Name it with {variable}."),
        )
    options = wanted or data
    unique = len({header.name for header in options}) == len(options)
    by_name = {header.name if unique else header.text: header for header in options}
    try:
        found = {key: {"units": header.units} for key, header in by_name.items()}
        chosen = choose(found, list(by_name) if wanted else request.variable)
    except InputError as error:
        hint = (" If each is a station, give ", Option("station", COLUMNS), ".")
        raise InputError(*error.parts, () if "station" in kinds else hint) from None
    return Columns(kinds, [by_name[key] for key in chosen], name=chosen[0])


def _find(headers: list[Header], names: str | Sequence[str]) -> list[Header]:
    """The columns of these names; none unless all are there."""
    whole = isinstance(names, str) and any(header.text == names for header in headers)
    found = []
    for name in [str(names)] if whole else split_names(names):
        matches = [h for h in headers if h.text == name] or [
            h for h in headers if h.answers_to(name)
        ]
        if len(matches) > 1:
            raise InputError(
                f"{name!r} could be any of the columns {listing(h.text for h in matches)}."
            )
        if not matches:
            return []
        found += matches
    return found


def _as_dwd(header: Header) -> Header:
    name = _DWD_SPEEDS.get(header.text.upper())
    return header if name is None else replace(header, name=name, note="m s-1")


def _kinds(headers: list[Header], request: Request) -> dict[str, Header]:
    kinds = {}
    options = {
        "valid": ("valid_time", request.valid_time),
        "issue": ("issue_time", request.issue_time),
        "lead": ("lead", request.lead),
        "member": ("member", request.member),
        "station": ("station", request.station),
    }
    for kind, (option, value) in options.items():
        found = _find(headers, value) if isinstance(value, str) else []
        if len(found) == 1:
            kinds[kind] = found[0]
        elif kind in ("valid", "station") and value not in (None, COLUMNS):
            raise InputError(
                Option(option, value),
                f" is not a column. Choose from: {listing((h.text for h in headers), 30)}.",
            )
    named = list(kinds.values())
    for kind in dict.fromkeys(header.kind for header in headers if header.kind):
        matches = [header for header in headers if header.kind == kind and header not in named]
        preferred = [header for header in matches if str(header.note).lower() == "utc"]
        if kind == "station" and len(matches) > 1:
            preferred = [header for header in matches if header.name.lower().endswith("id")]
        if kind == "time" and not preferred:  # a full date and time beats the time of day alone
            preferred = [header for header in matches if "date" in header.name.lower()]
        matches = preferred or matches
        if kind in kinds or not matches:
            continue
        if len(matches) > 1 and (kind in options or (kind in TIME_KINDS and "valid" not in kinds)):
            option = options.get(kind, options["valid"])[0]
            raise InputError(
                f"The columns {listing(h.text for h in matches)} could each hold the {kind}. "
                "Choose with ",
                Option(option, ...),
                ".",
            )
        kinds[kind] = matches[0]
    for substitute in ("name", "id"):
        if "station" not in kinds and substitute in kinds and request.station != COLUMNS:
            kinds["station"] = kinds.pop(substitute)
    return kinds


def _members_across(
    headers: list[Header],
    data: list[Header],
    kinds: dict[str, Header],
    request: Request,
    name: str | None,
) -> Columns:
    if request.member is None:
        members = [
            h for h in data if _NUMBERED_MEMBER.fullmatch(h.name) or _CONTROL.fullmatch(h.name)
        ]
        members = [h for h in members if name and h.name.startswith(name)] or members
    else:
        members = data if request.member == COLUMNS else _find(headers, request.member)
    numbers = [_member_number(header.name) for header in members]
    # Beside wind_member01 and wind_member02, plain wind is the control.
    stems = {re.sub(r"[\W_][^\W\d_]+[\W_]*\d+$", "", header.name) for header in members}
    control = [header for header in data if {header.name} == stems and header not in members]
    if request.member is None and control and 0 not in numbers:
        members, numbers = [control[0], *members], [0, *numbers]
        name = name or control[0].name
    distinct = None not in numbers and len(set(numbers)) == len(numbers)
    if len(members) < 2:
        raise NoMembersError(
            f"Found no members among the columns {listing((h.text for h in headers), 30)}. Give ",
            Option("member", ...),
            ": the column of member labels, a list of the columns that are members, or "
            f'"{COLUMNS}" if every column of numbers is one.',
        )
    if request.member is None and not distinct:
        raise InputError(
            f"The columns {listing(h.text for h in members)} number their members more than once. "
            "Give the start of the right ones' names with ",
            Option("variable", ...),
            ", or list them with ",
            Option("member", ...),
            ".",
        )
    return Columns(
        kinds, members, "member", numbers if distinct else [h.name for h in members], name
    )


def _member_number(name: str) -> int | None:
    if numbered := _NUMBERED_MEMBER.fullmatch(name):
        return int(numbered[1] or numbered[2])
    return 0 if _CONTROL.fullmatch(name) else None

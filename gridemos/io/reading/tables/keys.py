"""The labels of each row of a table: station, times and member."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.time.instants import as_durations, as_instants, parse_duration
from gridemos.errors import InputError
from gridemos.io.reading.coordinates import LEAD_UNITS
from gridemos.io.reading.request import Request, listing
from gridemos.io.reading.tables.dates import parse_times
from gridemos.io.reading.tables.headers import Header
from gridemos.io.reading.tables.numbers import distinct_cells, parse_numbers, place_of

ISSUE, VALID, LEAD = "forecast_reference_time", "time", "forecast_period"

_CLOCK_ONLY = re.compile(
    r"\d{1,4}(\.0)?z?|\d{1,2}[:.]\d\d(:[\d.]+)? ?([ap]m|z|utc|[+-][\d:]+)?", re.I
)


def row_keys(
    frame: pd.DataFrame, roles: dict[str, Header], request: Request
) -> dict[str, np.ndarray]:
    """The coordinates of each row, by the names that they have in the cube."""
    keys = {}
    if "station" in roles:
        keys["station"] = _labels(frame[roles["station"].text], "station")
    if request.ensemble and "member" in roles:
        members = _labels(frame[roles["member"].text], "member")
        numbered = all(str(member).isdecimal() for member in pd.unique(members))
        keys["realization"] = members.astype(int) if numbered else members

    columns = _time_columns(frame, roles)
    issued = "issue" in columns or request.issue_time is not None
    if request.ensemble and "lead" in roles and not issued and columns.keys() == {"plain"}:
        name = columns["plain"][1].text
        raise InputError(
            f"{name!r} stands beside a lead and could be the issue time or the valid time. "
            f"Say which with issue_time={name!r} or valid_time={name!r}."
        )

    def times(role: str) -> np.ndarray | None:
        if role not in columns:
            return None
        column, header = columns[role]
        zone = request.timezone or _zone(frame, header, roles, column)
        return parse_times(
            column, date_format=request.date_format, timezone=zone, stations=keys.get("station")
        )

    issue, valid, lead = times("issue"), times("valid" if "valid" in columns else "plain"), None
    if issue is None and request.issue_time is not None:
        issue = np.full(len(frame), _one_date(request.issue_time, frame))
    if request.ensemble or valid is None:
        lead = _leads(frame, roles.get("lead"), request, needed=issue is None or valid is None)
    return keys | _time_keys(issue, valid, lead, request)


def _time_columns(
    frame: pd.DataFrame, roles: dict[str, Header]
) -> dict[str, tuple[pd.Series, Header]]:
    """Issue times, valid times and plain ones, each with its date and time of day joined."""
    columns: dict[str, tuple[pd.Series, Header]] = {}
    spare = dict(roles)
    for role in ("valid", "issue"):
        if role not in roles:
            continue
        dates, clock = frame[roles[role].text], None
        if f"{role}_hour" in roles:
            clock = frame[roles[f"{role}_hour"].text]
        elif "date" in spare and _is_clock(dates):
            dates, clock = frame[spare.pop("date").text], dates
        elif not _has_own_date(spare) and (clock := _clock(frame, spare, dates)) is not None:
            spare = {key: header for key, header in spare.items() if header.text != clock.name}
        columns[role] = _joined(dates, clock), roles[role]
    plain = _plain_column(frame, spare)
    return columns if plain is None else columns | {"plain": plain}


def _time_keys(
    issue: np.ndarray | None, valid: np.ndarray | None, lead: np.ndarray | None, request: Request
) -> dict[str, np.ndarray]:
    if valid is None and issue is not None and lead is not None:
        valid = issue + lead
    if valid is None:
        if issue is not None and request.ensemble:
            raise InputError(
                "The table has issue times but no lead. Name its column, or give it, as in "
                'lead="24h".'
            )
        raise InputError("Found no column of times. Name it with valid_time=.")
    if not request.ensemble or (issue is None and lead is None):
        return {VALID: valid}
    if issue is None:
        issue = valid - lead
    if lead is not None and (issue + lead != valid).any():
        row = np.argmax(issue + lead != valid)
        raise InputError(
            "Issue time plus lead is not the valid time in the row for "
            f"{valid[row].astype('M8[m]')}."
        )
    return {ISSUE: issue, LEAD: valid - issue}


def _labels(column: pd.Series, what: str) -> np.ndarray:
    codes, cells = distinct_cells(column)
    if "" in cells:
        row = column.index[np.argmax(codes == cells.index(""))]
        raise InputError(
            f"The {what} is missing in column {column.name!r}, {column.index.name or 'row'} {row}. "
            "Fill it in or remove that row."
        )
    if all(
        isinstance(cell, int | float | np.number) and float(cell).is_integer() for cell in cells
    ):
        return np.array(cells, "i8")[codes]
    return np.array([str(cell).strip() for cell in cells], object)[codes]


def _is_clock(column: pd.Series) -> bool:
    return all(_CLOCK_ONLY.fullmatch(str(cell)) for cell in column.drop_duplicates())


def _has_own_date(roles: dict[str, Header]) -> bool:
    return "date" in roles or "year" in roles


def _clock(frame: pd.DataFrame, roles: dict[str, Header], dates: pd.Series) -> pd.Series | None:
    """The column with the time of day, where ``dates`` lack it."""
    for role in ("time", "hour"):
        if role in roles and _is_clock(clock := frame[roles[role].text]):
            if dates.dtype.kind == "M":
                timed = (dates.dt.normalize() != dates).any()
            else:
                timed = any(re.search(r":|\d{10}", str(cell)) for cell in dates.drop_duplicates())
            if timed:
                return None
            if role == "hour" and "minute" in roles:
                minutes = _text(frame[roles["minute"].text]).str.zfill(2)
                return (_text(clock) + ":" + minutes).rename(clock.name)
            return clock
    return None


def _text(column: pd.Series) -> pd.Series:
    return column.astype(str).str.replace(r"(\.0| 00:00:00)$", "", regex=True)


def _joined(dates: pd.Series, clock: pd.Series | None) -> pd.Series:
    if clock is None:
        return dates
    text = _text(clock)
    if text.str.fullmatch(r"\d{3,4}").any():  # 600 and 30 are then 06:00 and 00:30
        text = text.str.zfill(4)
    return (_text(dates) + " " + text).rename(dates.name)


def _plain_column(frame: pd.DataFrame, roles: dict[str, Header]) -> tuple[pd.Series, Header] | None:
    """Times that do not say what they are, from one column or put together from several."""
    if "time" in roles and not (_has_own_date(roles) and _is_clock(frame[roles["time"].text])):
        return frame[roles["time"].text], roles["time"]
    if "date" in roles:
        dates, header = frame[roles["date"].text], roles["date"]
    elif {"year", "month", "day"} <= roles.keys():
        year, month, day = (_text(frame[roles[role].text]) for role in ("year", "month", "day"))
        dates, header = (year + "-" + month + "-" + day).rename(year.name), roles["year"]
    elif "day" in roles:
        dates, header = frame[roles["day"].text], roles["day"]
    else:
        return None
    clock = _clock(frame, roles, dates)
    for role in ("time", "hour"):
        if role in roles and clock is None and not _is_clock(frame[roles[role].text]):
            raise InputError(
                f"The column {roles[role].text!r} does not hold times of day throughout."
            )
        if role in roles and roles[role].note and not header.note:
            header = Header(header.text, header.name, roles[role].note, header.role)
    return _joined(dates, clock), header


def _zone(
    frame: pd.DataFrame, header: Header, roles: dict[str, Header], column: pd.Series
) -> str | None:
    """The zone that the table states for times without an offset."""
    zones = list(frame[roles["zone"].text].unique()) if "zone" in roles else [header.note]
    if zones == [None] or re.search("yy|iso|^h+(:?mm)?$", str(zones[0]), re.I):
        return None
    if isinstance(column.dtype, pd.DatetimeTZDtype) or re.search(
        r":\d\d ?(Z|[+-][\d:]+)$", str(column.iloc[0])
    ):
        return None
    # An abbreviation such as CET may or may not be meant to include summer time.
    if len(zones) == 1 and re.search("(?i)^(utc|gmt|z$)|^[+-]|/", str(zones[0])):
        return zones[0]
    raise InputError(
        f"The times in {header.text!r} are marked as {listing(zones)}. Say exactly which zone that "
        'is, as in timezone="Europe/Berlin" or timezone="+01:00".'
    )


def _one_date(value: object, frame: pd.DataFrame) -> np.ndarray:
    try:
        return as_instants(xr.DataArray(str(value)))[0]
    except InputError:
        raise InputError(
            f"issue_time={value!r} is neither a date nor a column. Choose from: "
            f"{listing(frame.columns, 30)}."
        ) from None


def _leads(
    frame: pd.DataFrame, header: Header | None, request: Request, *, needed: bool
) -> np.ndarray | None:
    unit = request.lead if isinstance(request.lead, str) and request.lead in LEAD_UNITS else None
    if header is None:
        if request.lead is None:
            return None
        return np.full(len(frame), parse_duration(request.lead, option="lead"))
    column = frame[header.text]
    codes, cells = distinct_cells(column)
    if "" in cells:
        raise InputError(f"A lead is missing in column {header.text!r}. Remove that row.")
    if column.dtype.kind == "m" or any(re.search("[a-zA-Z:]", str(cell)) for cell in cells):
        return np.array([parse_duration(cell, option=header.text) for cell in cells])[codes]
    unit = unit or header.note or ("hours" if re.search("(?i)hour|fhr|fxx", header.text) else None)
    if unit is None and not needed:
        return None
    if unit is None:
        raise InputError(
            f"The lead has no units: {place_of(column, cells[-1])}. Say what it counts, as in "
            f'lead="hours", or call the column "lead (h)".'
        )
    return as_durations(
        xr.DataArray(parse_numbers(column), attrs={"units": unit}, name=header.text)
    )

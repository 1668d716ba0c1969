"""The labels of each row of a table: station, times and member."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.time.instants import as_durations, as_instants, parse_duration
from gridemos.errors import InputError, Option
from gridemos.io.reading.labelling.coordinates import date_in_path
from gridemos.io.reading.request import Request, listing, remedy
from gridemos.io.reading.tables.dates import ZONE_EXAMPLES, parse_times
from gridemos.io.reading.tables.header_block import Table
from gridemos.io.reading.tables.headers import Header
from gridemos.io.reading.tables.numbers import distinct_cells, locate_cell, parse_numbers

ISSUE, VALID, LEAD = "forecast_reference_time", "time", "forecast_period"

_CLOCK_ONLY = re.compile(
    r"\d{1,4}(\.0)?z?|\d{1,2}[:.]\d\d(:[\d.]+)? ?([ap]m|z|utc|[+-][\d:]+)?", re.I
)


def row_labels(table: Table, kinds: dict[str, Header], request: Request) -> dict[str, Any]:
    """The coordinates of each row, by the names that they have in the cube."""
    frame, labels = table.frame, {}
    if "station" in kinds:
        labels["station"] = _labels(frame[kinds["station"].text], "station")
    if request.ensemble and "member" in kinds:
        labels["realization"] = _labels(frame[kinds["member"].text], "member")

    columns = _time_columns(frame, kinds)
    issued = "issue" in columns or request.issue_time is not None
    if request.ensemble and "lead" in kinds and not issued and columns.keys() == {"plain"}:
        name = columns["plain"][1].text
        raise InputError(
            f"{name!r} stands beside a lead and could be the issue time or the valid time. ",
            remedy(
                "Say which with {issue_time} or {valid_time}.", issue_time=name, valid_time=name
            ),
        )

    def times(kind: str) -> np.ndarray | None:
        if kind not in columns:
            return None
        column, header = columns[kind]
        zone = request.timezone or _zone(table, header, kinds, column)
        date_format = request.date_format or ("year-first" if header.kind == "year" else None)
        return parse_times(
            column, date_format=date_format, timezone=zone, stations=labels.get("station")
        )

    issue, valid, lead = times("issue"), times("valid" if "valid" in columns else "plain"), None
    if issue is None and request.issue_time is not None:
        issue = np.full(len(frame), _one_date(request.issue_time, table, valid))
    if request.ensemble or valid is None:
        lead = _leads(frame, kinds.get("lead"), request, needed=issue is None or valid is None)
    return labels | _time_labels(issue, valid, lead, request)


def _time_columns(
    frame: pd.DataFrame, kinds: dict[str, Header]
) -> dict[str, tuple[pd.Series, Header]]:
    """Issue times, valid times and plain ones, each with its date and time of day joined."""
    columns: dict[str, tuple[pd.Series, Header]] = {}
    spare = dict(kinds)
    for kind in ("valid", "issue"):
        if kind not in kinds:
            continue
        dates, clock = frame[kinds[kind].text], None
        if f"{kind}_hour" in kinds:
            clock = frame[kinds[f"{kind}_hour"].text]
        elif "date" in spare and _is_clock(dates):
            dates, clock = frame[spare.pop("date").text], dates
        elif not _has_own_date(spare) and (clock := _clock(frame, spare, dates)) is not None:
            spare = {key: header for key, header in spare.items() if header.text != clock.name}
        columns[kind] = _joined(dates, clock), kinds[kind]
    plain = _plain_column(frame, spare)
    return columns if plain is None else columns | {"plain": plain}


def _time_labels(
    issue: np.ndarray | None, valid: np.ndarray | None, lead: np.ndarray | None, request: Request
) -> dict[str, np.ndarray]:
    if valid is None and issue is not None and lead is not None:
        valid = issue + lead
    if valid is None:
        if issue is not None and request.ensemble:
            raise InputError(
                "The table has issue times but no lead. ",
                remedy("Name its column, or give it, as in {lead}.", lead="24h"),
            )
        raise InputError("Found no column of times. Name it with ", Option("valid_time", ...), ".")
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


def _labels(column: pd.Series, what: str) -> np.ndarray | pd.Categorical:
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
    if what == "member" and all(re.fullmatch(r"\d{1,18}", str(cell).strip()) for cell in cells):
        return np.array([int(cell) for cell in cells])[codes]
    return pd.Categorical(np.array([str(cell).strip() for cell in cells], object)).take(codes)


def _is_clock(column: pd.Series) -> bool:
    return all(_CLOCK_ONLY.fullmatch(str(cell)) for cell in column.drop_duplicates())


def _has_own_date(kinds: dict[str, Header]) -> bool:
    return "date" in kinds or "year" in kinds


def _clock(frame: pd.DataFrame, kinds: dict[str, Header], dates: pd.Series) -> pd.Series | None:
    """The column with the time of day, where ``dates`` lack it."""
    for kind in ("time", "hour"):
        if kind in kinds and _is_clock(clock := frame[kinds[kind].text]):
            if dates.dtype.kind == "M":
                timed = (dates.dt.normalize() != dates).any()
            else:
                timed = any(re.search(r":|\d{10}", str(cell)) for cell in dates.drop_duplicates())
            if timed:
                return None
            if kind == "hour" and "minute" in kinds:
                return _formatted("{}:{:0>2}", clock, frame[kinds["minute"].text])
            return clock
    return None


def _formatted(pattern: str, *columns: pd.Series) -> pd.Series:
    """Several columns as one of text. Each distinct combination is formatted once."""
    codes = np.zeros(len(columns[0]), "i8")
    parts: list[np.ndarray] = []
    for column in columns:
        own, cells = distinct_cells(column)
        texts = np.array([re.sub(r"(\.0| 00:00:00)$", "", str(cell)) for cell in cells], object)
        codes, combinations = pd.factorize(codes * len(cells) + own)
        parts = [part[combinations // len(cells)] for part in parts]
        parts.append(texts[combinations % len(cells)])
    which, joined = pd.factorize(np.array(list(map(pattern.format, *parts)), object))
    coded = pd.Categorical.from_codes(which[codes], pd.Index(joined, dtype=object))
    return pd.Series(coded, columns[0].index, name=columns[0].name)


def _joined(dates: pd.Series, clock: pd.Series | None) -> pd.Series:
    if clock is None:
        return dates
    # Beside 600, which is 06:00, 30 is 00:30.
    padded = any(re.fullmatch(r"\d{3,4}(\.0)?", str(cell)) for cell in clock.unique())
    return _formatted("{} {:0>4}" if padded else "{} {}", dates, clock)


def _plain_column(frame: pd.DataFrame, kinds: dict[str, Header]) -> tuple[pd.Series, Header] | None:
    """Times that do not say what they are, from one column or put together from several."""
    if "time" in kinds and not (_has_own_date(kinds) and _is_clock(frame[kinds["time"].text])):
        return frame[kinds["time"].text], kinds["time"]
    if "date" in kinds:
        dates, header = frame[kinds["date"].text], kinds["date"]
    elif {"year", "month", "day"} <= kinds.keys():
        parts = (frame[kinds[kind].text] for kind in ("year", "month", "day"))
        dates, header = _formatted("{:0>2}-{:0>2}-{:0>2}", *parts), kinds["year"]
    elif "day" in kinds:
        dates, header = frame[kinds["day"].text], kinds["day"]
    else:
        return None
    clock = _clock(frame, kinds, dates)
    for kind in ("time", "hour"):
        if kind in kinds and clock is None and not _is_clock(frame[kinds[kind].text]):
            raise InputError(
                f"The column {kinds[kind].text!r} does not hold times of day throughout."
            )
        if kind in kinds and kinds[kind].note and not header.note:
            header = Header(header.text, header.name, kinds[kind].note, header.kind)
    return _joined(dates, clock), header


def _zone(table: Table, header: Header, kinds: dict[str, Header], column: pd.Series) -> str | None:
    """The zone that the table states for times without an offset."""
    is_format = re.search("yy|iso|^h+(:?mm)?$", str(header.note), re.I)
    zones = [(None if is_format else header.note) or table.zone]
    if "zone" in kinds:
        zones = list(table.frame[kinds["zone"].text].unique())
    if zones == [None]:
        return None
    if isinstance(column.dtype, pd.DatetimeTZDtype) or re.search(
        r":\d\d ?(Z|[+-][\d:]+)$", str(column.iloc[0])
    ):
        return None
    # An abbreviation such as CET may or may not be meant to include summer time.
    if len(zones) == 1 and re.search("(?i)^(?!.* and )(utc|gmt|z$|[+-]|.*/)", str(zones[0])):
        return zones[0]
    raise InputError(
        f"The times in {header.text!r} are marked as {listing(zones)}. Say exactly which zone that "
        "is, as in ",
        ZONE_EXAMPLES,
    )


def _one_date(value: object, table: Table, valid: np.ndarray | None) -> np.ndarray:
    """The issue time of a table of one run."""
    if value == "first" and valid is not None:
        return valid.min()
    if isinstance(value, str) and "%" in value:
        value = date_in_path(table.origin, value)
    try:
        return as_instants(xr.DataArray(str(value)))[0]
    except InputError:
        raise InputError(
            Option("issue_time", value),
            f" is neither a date nor a column. Choose from: {listing(table.frame.columns, 30)}.",
        ) from None


def _leads(
    frame: pd.DataFrame, header: Header | None, request: Request, *, needed: bool
) -> np.ndarray | None:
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
    unit = (
        request.lead_units
        or header.note
        or ("hours" if re.search("(?i)hour|fhr|fxx", header.text) else None)
    )
    if unit is None and not needed:
        return None
    if unit is None:
        raise InputError(
            f"The lead has no units: {locate_cell(column, cells[-1])}. Say what it counts, as in ",
            Option("lead", "hours"),
            ', or call the column "lead (h)".',
        )
    which, numbers = pd.factorize(parse_numbers(column), use_na_sentinel=False)
    leads = as_durations(xr.DataArray(numbers, attrs={"units": unit}, name=header.text))
    if np.isnat(leads).any() or np.abs(numbers).max() > 1e8:
        raise InputError(f"A lead is missing or absurd in column {header.text!r}. Remove that row.")
    return leads[which]

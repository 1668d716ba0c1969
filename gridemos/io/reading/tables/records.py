"""From the cells of one table to labelled rows of numbers in one unit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.units import canonical, conversion, stated
from gridemos.errors import InputError
from gridemos.io.reading.request import Request, check_units_option, listing, remedy
from gridemos.io.reading.tables.cleaning import cleaned
from gridemos.io.reading.tables.columns import Columns, find_columns
from gridemos.io.reading.tables.header_block import POSITION_KINDS, Table
from gridemos.io.reading.tables.headers import split_scale
from gridemos.io.reading.tables.numbers import decimal_mark, distinct_cells, parse_numbers
from gridemos.io.reading.tables.row_labels import ISSUE, LEAD, VALID, row_labels
from gridemos.io.reading.variables import SPEED, check_moment, several_variables, speed_from

_DIMS = (ISSUE, LEAD, VALID, "realization", "station")
_NO_RAIN_UNITS = ("m s-1", "knot", "km h-1", "mile h-1", "K", "degC", "degF", "Pa", "hPa", "%")


@dataclass(frozen=True)
class Records:
    """Rows with their labels in named columns and their values in the columns 0, 1, ...

    There are several columns of values where each is one of the ``labels`` along ``across``.
    """

    rows: pd.DataFrame
    name: str | None
    units: str | None
    across: str | None = None
    labels: tuple = (None,)

    @property
    def dims(self) -> list[str]:
        return [dim for dim in _DIMS if dim in self.rows or dim == self.across]

    def stacked(self) -> Self:
        """With one row a value."""
        if self.across is None:
            return self
        columns = list(range(len(self.labels)))
        rows = self.rows.drop(columns=columns).take(np.tile(range(len(self.rows)), len(columns)))
        rows[self.across] = np.repeat(self.labels, len(self.rows))
        rows[0] = np.concatenate([self.rows[column] for column in columns])
        return type(self)(rows, self.name, self.units)

    def in_units(self, units: str | None, where: str) -> Self:
        if units == self.units:
            return self
        rows = self.rows.copy(deep=False)
        for column in range(len(self.labels)):
            rows[column] = _converted(rows[column].to_numpy(), self.units, units, where)
        return replace(self, rows=rows, units=units)


def records_of(table: Table, request: Request) -> Records:
    """The rows keep the index of the table's frame, by which messages name them."""
    table = replace(table, frame=cleaned(table.frame))
    columns = find_columns(table, request)
    kinds, name = columns.kinds, columns.name
    if "quantity" in kinds and columns.across != "station":
        frame, name = _one_quantity(table.frame, columns, request)
        table = replace(table, frame=frame)
    frame = table.frame
    if not request.ensemble and "member" in kinds and frame[kinds["member"].text].nunique() > 1:
        raise InputError(
            f"The column {kinds['member'].text!r} lists members, so this is an ensemble and not "
            "observations. Are the two swapped?"
        )
    site = {kind: kinds[kind] for kind in POSITION_KINDS if kind in kinds}
    mark = decimal_mark(frame[[header.text for header in (*columns.values, *site.values())]])
    fields: dict = row_labels(table, kinds, request)
    if columns.across != "station":
        fields |= _stated_positions(table, fields.get("station"))
    fields |= {kind: parse_numbers(frame[header.text], mark) for kind, header in site.items()}

    values, units = _values(frame, columns, request, mark)
    if len(values) == 2 and not columns.across:
        check_moment(request.moment, request.variable, [own.text for own in columns.values])
        parts = (xr.DataArray(own, attrs={"units": units}) for own in values)
        values, name = [speed_from(*parts, observed=not request.ensemble).values], SPEED
    rows = pd.DataFrame(fields | dict(enumerate(values)), frame.index, copy=False)
    if not columns.across:
        return Records(rows, name, units)
    across = "station" if columns.across == "station" else "realization"
    return Records(
        rows.drop(columns=across, errors="ignore"), name, units, across, (*columns.labels,)
    )


def _stated_positions(
    table: Table, stations: pd.Categorical | None
) -> dict[str, np.ndarray | float]:
    """The position of each row, from the lines above the table."""
    if stations is None or not table.positions:
        return {
            kind: next(iter(own.values())) for kind, own in table.positions.items() if len(own) == 1
        }
    codes, ids = pd.factorize(stations)
    return {
        kind: np.array([own.get(str(n), own.get("", np.nan)) for n in ids])[codes]
        for kind, own in table.positions.items()
        if len(ids) == 1 or "" not in own
    }


def _one_quantity(
    frame: pd.DataFrame, columns: Columns, request: Request
) -> tuple[pd.DataFrame, str]:
    """The rows of one quantity, in a table that has a column to tell them apart."""
    quantities = frame[columns.kinds["quantity"].text]
    codes, cells = distinct_cells(quantities)
    present = list(map(str, cells))
    if request.variable in present:
        return frame[codes == present.index(request.variable)], str(request.variable)
    if len(present) > 1:
        raise several_variables(listing(present, 60))
    return frame, present[0]


def _values(
    frame: pd.DataFrame, columns: Columns, request: Request, mark: str | None
) -> tuple[list[np.ndarray], str | None]:
    """The columns of values, all in the first units that the table states."""
    values: list[np.ndarray] = []
    target = None
    given_divisor, given = split_scale(request.units or "")
    for header in columns.values:
        own = parse_numbers(frame[header.text], mark, traces=_may_be_rain(header.units or given))
        for code, meaning in header.codes:
            own = np.where(own == code, meaning, own)
        spellings: list[tuple[str | None, np.ndarray | slice]] = [(None, slice(None))]
        if "units" in columns.kinds:
            codes, cells = distinct_cells(frame[columns.kinds["units"].text])
            spellings = [(cells[n], codes == n) for n in pd.unique(codes[~np.isnan(own)])]
        own = own.copy()
        for spelling, rows in spellings:
            divisor, units = split_scale(str(spelling if stated(spelling) else header.units))
            check_units_option(stated(units), given, repr(header.text))
            if divisor > 1 or given_divisor > 1:
                own[rows] /= divisor if divisor > 1 else given_divisor
            found = canonical(given) if given else stated(units)
            target = target if values or target else found
            if found != target:
                own[rows] = _converted(own[rows], found, target, f"the column {header.text!r}")
        values.append(own)
    return values, target or given or None


def _may_be_rain(units: str) -> bool:
    return stated(split_scale(units)[1]) not in _NO_RAIN_UNITS


def _converted(values: np.ndarray, units: str | None, target: str | None, where: str) -> np.ndarray:
    change = conversion(units, target) if units and target else None
    if change is None:
        raise InputError(
            f"The values are in {target or 'no stated units'}, but in "
            f"{units or 'no stated units'} in {where}. ",
            remedy("State the units throughout, in the headers or with {units}."),
        )
    return values * change[0] + change[1]

"""A frame with plain, unique column names and nothing but data in its rows."""

import re

import pandas as pd

from gridemos.errors import InputError
from gridemos.io.reading.request import listing
from gridemos.io.reading.tables.headers import TIME_KINDS, read_header

_TOTAL = re.compile(r"(grand |sub)?total|sum|summe|gesamt|mean|average|count|min|max", re.I)


def cleaned(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.columns.nlevels > 1:
        raise InputError("The columns have several levels. Select one variable, or stack them.")
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    labels = [n for n in frame.index.names if n not in (None, "line") and n not in frame.columns]
    if labels:
        frame = frame.reset_index(labels).reset_index(drop=True)
    elif frame.index.name != "line":
        frame = frame.reset_index(drop=True)
    frame = frame.set_axis([str(name).strip() for name in frame.columns], axis="columns")
    unnamed_first = frame.columns[:1].tolist() in ([""], ["Unnamed: 0"])
    if (
        unnamed_first
        and not _time_columns(frame)
        and not frame.empty
        and "-" in str(frame.iloc[0, 0])
    ):
        frame = frame.set_axis(["time", *frame.columns[1:]], axis="columns")
    repeated = [
        name
        for name in frame.columns[frame.columns.duplicated()]
        if name and not read_header(name).is_auxiliary
    ]
    if repeated:
        raise InputError(
            f"Several columns are called {listing(set(repeated))}. Rename or remove one."
        )
    frame = frame.loc[:, ~frame.columns.duplicated() & (frame.columns != "")]
    if frame.index.name == "line" and not frame.empty:
        frame = _without_footer(frame)
    if frame.empty:
        raise InputError("The table has no rows.")
    return frame


def _time_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.columns if read_header(name).kind in TIME_KINDS]


def _without_footer(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop totals and notes below the last row."""
    end = len(frame)
    while end > 1:
        first, *others = ("" if pd.isna(cell) else str(cell) for cell in frame.iloc[end - 1])
        is_note = not any(others) and re.search(r"[^\W\d]{2}.* ", first) and not first[0].isdigit()
        is_total = _TOTAL.fullmatch(first.rstrip(":")) and not any(
            re.search(r"\d\d[-/.:]\d+[-/.]|\d{8}", cell) for cell in others
        )
        if not (is_note or is_total):
            break
        end -= 1
    return frame.iloc[:end]

"""From the text of a flag to the value of the Python option."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any

Reader = Callable[[str], Any]

_RANGE = ".."
_DATE = re.compile(
    r"\d{4}(-(0[1-9]|1[0-2])(-(0[1-9]|[12]\d|3[01])([T ]([01]\d|2[0-3])(:[0-5]\d){0,2})?)?)?"
)


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a number")
    return value


def whole(text: str) -> int:
    if not text.strip().isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def count(text: str) -> int:
    if not whole(text):
        raise ArgumentTypeError("give at least 1")
    return int(text)


def truth(text: str) -> bool:
    return one_of("true", "false")(text.lower()) == "true"


def one_of(*choices: str) -> Reader:
    def read(text: str) -> str:
        if text not in choices:
            raise ArgumentTypeError(f"{text!r} is not one of {', '.join(choices)}")
        return text

    return read


def or_none(read: Reader) -> Reader:
    return lambda text: None if text.lower() == "none" else read(text)


def several(read: Reader) -> Reader:
    return lambda text: [read(item.strip()) for item in text.split(",")]


def names(text: str) -> list[str]:
    return [] if text.lower() in ("", "none") else several(str)(text)


def one_or_several(text: str) -> str | list[str]:
    return several(str)(text) if "," in text else text


def groups(text: str) -> str | list[str | int]:
    def label(item: str) -> str | int:
        return int(item) if item.isdecimal() and str(int(item)) == item else item

    return several(label)(text) if "," in text else text


def bounds(text: str) -> tuple[float, ...]:
    if text.count(",") != 1:
        raise ArgumentTypeError(f"{text!r} is not two numbers, as in -0.3,0.3")
    return tuple(several(number)(text))


def limits(text: str) -> tuple[float | None, ...]:
    if text.count(",") != 1:
        raise ArgumentTypeError(f"{text!r} is not two limits, as in 0,none or 0,100")
    return tuple(several(lambda end: or_none(number)(end or "none"))(text))


def dates(text: str) -> tuple[str | None, str | None]:
    first, found, last = text.partition(_RANGE)
    if not found or not all(_DATE.fullmatch(end) for end in (first, last) if end):
        raise ArgumentTypeError(
            f"{text!r} is not FIRST..LAST, as in 2024-01-01..2024-06-30 or ..2024-06-30"
        )
    return first or None, last or None


def runs(text: str) -> str | slice | list[str]:
    if text in ("latest", "all"):
        return text
    return slice(*dates(text)) if _RANGE in text else several(str)(text)

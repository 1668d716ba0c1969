"""The error and the warning that gridemos gives its users.

A message is made of parts, so that its remedy is data. Python shows ``Option("window", 30)`` as
``window=30`` and the commands show it as ``--window 30``. Plain text is never rewritten.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class Unset(Enum):
    """Marks an `Option` that is named without a value, since None is a value."""

    VALUE = 0


@dataclass(frozen=True)
class Option:
    """An option that a message names. The value ``...`` stands for one of the user's choice."""

    name: str
    value: Any = Unset.VALUE

    def __str__(self) -> str:
        if self.value is Unset.VALUE:
            return self.name
        return f"{self.name}={'...' if self.value is ... else repr(self.value)}"


@dataclass(frozen=True)
class Either:
    """A remedy that takes other steps in Python than in the commands."""

    python: "Message"
    command: "Message"

    def __str__(self) -> str:
        return as_python(self.python)


#: Text, a remedy, or several messages that follow each other.
Message = str | Option | Either | tuple["Message", ...]


def parts_of(message: Message) -> Iterator[str | Option | Either]:
    """The parts of a message in order, without their nesting."""
    if isinstance(message, tuple):
        for part in message:
            yield from parts_of(part)
    else:
        yield message


def as_python(message: Message) -> str:
    """A message in the words of a Python program."""
    return "".join(map(str, parts_of(message)))


class _WithParts(Exception):
    def __init__(self, *parts: Message) -> None:
        super().__init__(as_python(parts))
        self.parts = parts


class InputError(_WithParts, ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> fc.emos.fit(obs, window=0)
    Traceback (most recent call last):
    gridemos.errors.InputError: window=0 must be a whole number of at least 1.
    """


class GridemosWarning(_WithParts, UserWarning):
    """Something was assumed or left out that can change a result.

    Examples
    --------
    An unattended job can stop at any of them:

    >>> import warnings, gridemos
    >>> warnings.simplefilter("error", gridemos.GridemosWarning)

    Worker processes have filters of their own, so with a Dask client add
    ``client.run(warnings.simplefilter, "error", gridemos.GridemosWarning)``.
    """


def warn(*parts: Message) -> None:
    """Warn at the user's own line, however deep in the package the cause lies."""
    if _on_worker():
        sys.modules["distributed"].warn(GridemosWarning(*parts))  # reaches the client too
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(GridemosWarning(*parts), stacklevel=level)


def _on_worker() -> bool:
    try:
        return bool(sys.modules["distributed"].get_worker())
    except (KeyError, AttributeError, ValueError):
        return False

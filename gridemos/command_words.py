"""Python options as the words of a command line or of a command's message."""

import shlex
from collections.abc import Collection, Mapping
from typing import Any

from gridemos.errors import Either, Message, Option, Unset, parts_of


def flag(option: str) -> str:
    """The flag of a Python option."""
    return "--" + option.replace("_", "-")


def as_words(options: Mapping[str, Any]) -> list[str]:
    """The words that give these options. None and False are spelt out: they override a preset."""
    words = []
    for option, value in options.items():
        if isinstance(value, bool):
            words.append(flag(option if value else f"no_{option}"))
            continue
        items = (value or [None]) if isinstance(value, list | tuple) else [value]
        words += [flag(option), ",".join("none" if item is None else str(item) for item in items)]
    return words


def as_flags(message: Message, options: Collection[str], prefix: str = "") -> str:
    """A message for a command that has flags for these ``options``; others stay as in Python.

    Within the reader of observations, the ``prefix`` "obs_" turns ``units`` into ``--obs-units``.
    """

    def spelt(part: str | Option | Either) -> str:
        if isinstance(part, Either):
            return as_flags(part.command, options, prefix)
        if isinstance(part, str):
            return part
        name = next((name for name in (prefix + part.name, part.name) if name in options), None)
        if name is None:
            return str(part)
        if part.value is Unset.VALUE or part.value is ...:
            return flag(name)
        return shlex.join(as_words({name: part.value}))

    return "".join(map(spelt, parts_of(message)))

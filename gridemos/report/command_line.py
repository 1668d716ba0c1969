"""Python options as the words of a command line, for the report and the command alike."""

from collections.abc import Mapping
from typing import Any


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

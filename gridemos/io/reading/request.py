"""What the user asked a reader for."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from gridemos.cube.cf.units import conversion, same_units
from gridemos.errors import Either, InputError, Message, Option

#: Ends a sentence that begins "Observations ...".
READ_AS_OBSERVATIONS = Either("are read by open_observations.", "go after --obs.")


class NoMembersError(InputError):
    """What was to be read as an ensemble shows no members."""


@dataclass(frozen=True)
class Request:
    """The options of ``open_forecast`` and ``open_observations``, and which of them was called."""

    ensemble: bool
    variable: str | Sequence[str] | None = None
    units: str | None = None
    member: str | Sequence[str] | None = None
    issue_time: Any = None
    valid_time: str | None = None
    lead: Any = None
    station: str | None = None
    timezone: str | None = None
    date_format: str | None = None
    time_tolerance: Any = None
    grid: Any = None
    #: "mean" or "sd" if ``variable`` was given by that option, and so has no members.
    moment: str | None = None

    @property
    def names(self) -> list[str]:
        """The options that may be the name of a coordinate."""
        options = (self.member, self.issue_time, self.valid_time, self.lead, self.station)
        return [option for option in options if isinstance(option, str)]

    @property
    def lead_units(self) -> str | None:
        """What a lead of bare numbers counts, if the option ``lead`` says that."""
        units = ("days", "hours", "minutes", "seconds")
        return self.lead if isinstance(self.lead, str) and self.lead in units else None


def remedy(template: str, **values: Any) -> tuple[Message, ...]:
    """Advice in which each ``{name}`` is that option, with its value if one is given.

    ``template`` must be a literal: braces in a user's text would be taken for options.
    """
    parts = enumerate(re.split(r"\{(\w+)\}", template))
    return tuple(Option(part, values.get(part, ...)) if n % 2 else part for n, part in parts)


def check_units_option(stated_units: str | None, units: str | None, what: str) -> None:
    """Refuse a ``units`` option that contradicts the data. It may replace an unknown spelling."""
    if (
        stated_units
        and units
        and conversion(stated_units, units)
        and not same_units(stated_units, units)
    ):
        raise InputError(
            Option("units", units),
            f" contradicts {what}, in {stated_units!r}. "
            "The option is for data that state no units; leave it out.",
        )


def split_names(names: str | Sequence[str]) -> list[str]:
    """Several names, given as a list or, as on a command line, with commas between them."""
    return [name.strip() for name in names.split(",")] if isinstance(names, str) else list(names)


def listing(items: Iterable[Any], limit: int = 12) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return (", ".join(texts[:limit]) + more) or "none"

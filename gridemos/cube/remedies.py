"""Remedies that several messages give, each worded for Python and for the commands."""

from typing import Any

from gridemos.errors import Either, Option

#: How to state the units of data that has none, or wrong ones.
SET_UNITS = Either(
    'Set attrs["units"]',
    ("Give ", Option("obs_units"), " for observations, or ", Option("units"), " for a forecast,"),
)
OVER_PERIOD = Either("over_period", Option("period"))
DEACCUMULATE = Either(".emos.deaccumulate()", Option("deaccumulate"))


def by_over_period(nanoseconds: int, method: str | None) -> Either:
    """A call of ``over_period`` that gives this CF cell method."""
    period = (
        f"{nanoseconds / 3.6e12:g}h" if nanoseconds % 3.6e12 == 0 else f"{nanoseconds / 6e10:g}min"
    )
    how = method if method in ("mean", "sum") else "min" if method == "minimum" else "max"
    return Either(
        f".emos.over_period({period!r}, how={how!r})",
        (Option("period", period), " ", Option("period_how", how)),
    )


def by_set_axes(**names: Any) -> Either:
    """A call of ``set_axes``, whose arguments the commands take as flags."""
    options = [Option(name, value) for name, value in names.items()]
    flags = tuple(part for option in options for part in (" ", option))[1:]
    return Either(f".emos.set_axes({', '.join(map(str, options))})", flags)


def by_xarray(call: str) -> Either:
    """A method of xarray, such as ``.sel(...)``, which the commands have no flag for."""
    return Either(call, f"xarray's {call}")

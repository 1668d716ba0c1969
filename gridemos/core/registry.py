"""The families by name. A new family is one module in ``distributions`` and one line here."""

import math
from dataclasses import replace
from functools import lru_cache
from importlib import import_module

from gridemos.core.distributions.censored import censored
from gridemos.core.distributions.power import raised, with_power
from gridemos.core.family import Family

_MODULES = (
    "truncated_normal",
    "log_normal",
    "gev",
    "normal",
    "truncated_gev",
    "logistic",
    "student_t",
    "censored_gev",
    "shifted_gamma",
    "tn_ln_mixture",
)
FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (import_module(f"gridemos.core.distributions.{name}").FAMILY for name in _MODULES)
}


@lru_cache(maxsize=256)
def family_of(
    name: str,
    *,
    limits: tuple[float | None, float | None] | None = None,
    power: float | None = None,
    spread_link: str | None = None,
    df: float | None = None,
) -> Family:
    """The family of a model with its options, which must have been checked.

    ``limits`` are in the user's units. With a power, probability below zero sits on zero.
    """
    family = FAMILIES[name]
    base, links = family.distribution, family.links
    low, high = limits or (None, None)
    lower, upper = -math.inf if low is None else low, math.inf if high is None else high
    if power is None or power == 1:
        family = replace(family, distribution=censored(base, lower, upper))
    else:
        lower = max(lower, 0.0)
        family = replace(
            family,
            distribution=with_power(base, power, lower, upper),
            trained=censored(base, float(raised(lower, power)), float(raised(upper, power))),
            power=power,
        )
    if spread_link == "log":
        links = replace(links, log_spread=True)
    if df is not None and links.shape is not None and links.shape.name == "inverse_df":
        links = replace(links, shape=replace(links.shape, bounds=(1 / df, 1 / df), start=1 / df))
    newly_censored = family.censored and not FAMILIES[name].censored
    return replace(
        family,
        long_name="censored " * newly_censored + family.long_name,
        links=links,
        for_nonnegative=family.for_nonnegative or lower >= 0,
    )

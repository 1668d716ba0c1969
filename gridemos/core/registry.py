"""The families by name. A new family is one module in ``distributions`` and one line here."""

from importlib import import_module

from gridemos.core.family import Family

_MODULES = (
    "truncated_normal",
    "log_normal",
    "gev",
    "normal",
    "truncated_gev",
)
FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (import_module(f"gridemos.core.distributions.{name}").FAMILY for name in _MODULES)
}

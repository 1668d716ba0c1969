"""The families by name. A new family is one module in ``distributions`` and one entry here."""

from gridemos.core.distributions import gev, log_normal, normal, truncated_gev, truncated_normal
from gridemos.core.family import Family

FAMILIES: dict[str, Family] = {
    module.FAMILY.name: module.FAMILY
    for module in (truncated_normal, log_normal, gev, normal, truncated_gev)
}

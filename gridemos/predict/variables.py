"""The variables of a predictive Dataset."""

from gridemos.core.distributions.distribution import Parameter
from gridemos.core.family import Family


def variable_name(family: Family, parameter: Parameter) -> str:
    """The name of a parameter in a predictive Dataset."""
    return f"{family.name}_{parameter.name}"


def variables_of(families: tuple[Family, ...]) -> list[str]:
    """What defines a prediction: each family's parameters, then the regime if there are two."""
    names = [variable_name(family, p) for family in families for p in family.parameters]
    return names + ["regime"] * (len(families) > 1)


def parameter_attrs(family: Family, parameter: Parameter, units: str | None) -> dict[str, str]:
    """The CF attributes of a parameter, for a quantity in ``units``."""
    own_units = units if parameter.has_units else "1"
    long_name = f"{parameter.long_name} of the {family.long_name} distribution"
    return {"long_name": long_name} | ({"units": own_units} if own_units else {})

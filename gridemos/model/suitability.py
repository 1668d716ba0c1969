"""Whether a model suits the kind of quantity that it is fitted to."""

import math

from gridemos.core.family import Family
from gridemos.core.registry import FAMILIES
from gridemos.cube.cf.metadata import Quantity, can_be_negative
from gridemos.cube.cf.quantities import Kind
from gridemos.cube.cf.units import measure
from gridemos.cube.remedies import SET_UNITS
from gridemos.errors import InputError, Message, Option, warn

# A model that is given overrides the preset's own.
_USE_AUTO = ("Use ", Option("preset", "auto"), " with no ", Option("model"), ", or ")


def check_suitability(model: str, families: tuple[Family, ...], quantity: Quantity) -> None:
    """Warn of a model that does not suit the quantity, and name one that does.

    One that would lose every negative value of a quantity with a sign is refused.
    """
    chosen = Option("model", model)
    if families[0].power != 1 and can_be_negative(quantity):
        raise InputError(
            Option("power", families[0].power),
            f" is for quantities that cannot be negative, and {quantity.label} in "
            f"{quantity.units} can be. Leave it out.",
        )
    from_zero = any(FAMILIES[family.name].for_nonnegative for family in families)
    if from_zero and can_be_negative(quantity):
        raise InputError(
            chosen,
            " is for quantities that cannot be negative, and "
            f"{quantity.label} in {quantity.units} can be. ",
            _USE_AUTO,
            (Option("model", "normal"), "."),
        )
    if fault := next(filter(None, (_fault(family, quantity) for family in families)), None):
        taken = f"in {quantity.units} is taken for" if quantity.kind_assumed else "is"
        warn(f"{quantity.label!r} {taken} {quantity.kind_in_words}, but ", chosen, " ", fault)


def _fault(family: Family, quantity: Quantity) -> Message:
    """What the family gets wrong and the remedy; empty if nothing."""
    lower, upper = family.distribution.limits
    if quantity.kind is Kind.AMOUNT and math.isinf(lower):
        return (
            "gives no probability to exactly zero. ",
            _USE_AUTO,
            (Option("model", "gev0"), " or ", Option("model", "csg0"), "."),
        )
    if quantity.kind is Kind.FRACTION:
        whole = quantity.limits[1]
        if whole is None and math.isinf(upper):
            remedy = ("Use ", Option("model", "logistic"), " with ", Option("limits", ...), ".")
            return "has no upper limit. ", remedy
        # Air is never quite dry, so humidity needs the upper limit alone.
        humid = bool(quantity.known and quantity.known.label == "relative humidity")
        if whole and not (math.isclose(upper, whole, rel_tol=0.1) and (humid or lower == 0)):
            return (
                f"is not limited to the range from 0 to {whole:g}. ",
                _USE_AUTO,
                (Option("model", "logistic"), " with ", Option("limits", (0, round(whole))), "."),
            )
    # Kelvins and pascals are far above zero, so a limit there does no harm.
    if quantity.kind is Kind.UNBOUNDED and FAMILIES[family.name].for_nonnegative and quantity.known:
        far_from_zero = measure(quantity.units) == "temperature"
        if not (far_from_zero or quantity.known.measures == "pressure"):
            return (
                "leaves out all negative values. ",
                _USE_AUTO,
                Option("model", "normal"),
                "." if quantity.units else (". ", SET_UNITS, " if it is in kelvin."),
            )
    return ""

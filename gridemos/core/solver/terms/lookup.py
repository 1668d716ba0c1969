"""The families that the kernel can fit. Any other goes to the plain estimator."""

from gridemos.core.family import Family
from gridemos.core.solver.terms import extreme_value, gaussian
from gridemos.core.solver.terms.training import Training

#: By family and score.
TERMS: dict[str, dict[str, Training]] = {
    "tn": gaussian.TN,
    "ln": gaussian.LN,
    "gev": extreme_value.GEV,
    "normal": gaussian.NORMAL,
    "tgev": extreme_value.TGEV,
}


def training_terms(family: Family, score: str) -> Training | None:
    """None where the kernel has no terms for this family, its limits or its links."""
    if family.censored or family.links.log_spread:
        return None
    return TERMS.get(family.name, {}).get(score)

"""The families that the kernel can fit. Any other goes to the plain estimator."""

import math

from gridemos.core.family import Family
from gridemos.core.solver.terms import extreme_value, gamma, gaussian, symmetric
from gridemos.core.solver.terms.training import Training

#: By family and score. Of several, the first is taken that heeds the family's limits.
TERMS: dict[str, tuple[dict[str, Training], ...]] = {
    "tn": (gaussian.TN, gaussian.CENSORED_TN),
    "ln": (gaussian.LN,),
    "gev": (extreme_value.GEV,),
    "normal": (gaussian.NORMAL, symmetric.CENSORED_NORMAL),
    "tgev": (extreme_value.TGEV,),
    "logistic": (symmetric.LOGISTIC,),
    "t": (symmetric.T,),
    "gev0": (extreme_value.GEV0,),
    "csg0": (gamma.CSG0,),
    "tn+ln": (gaussian.MIXTURE,),
}


def training_terms(family: Family, score: str) -> Training | None:
    """None where the kernel has no terms for this family with its limits."""
    limits = family.training_distribution.limits
    for terms in TERMS.get(family.name, ()):
        if all(
            heeded or math.isinf(limit)
            for heeded, limit in zip(terms[score].censors, limits, strict=True)
        ):
            return terms[score]
    return None

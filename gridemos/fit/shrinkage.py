"""How hard ``shrinkage`` pulls each kind of coefficient."""

import numpy as np

from gridemos.core.family import Family
from gridemos.core.fitting import Prior
from gridemos.model.predictors import known_deviation
from gridemos.model.specification import Specification

# Pseudo-cases for each unit of ``shrinkage``. A few cases fix the bias and the slope well, and
# those differ most between sites. Further predictors, spread and shape are what overfits.
_INTERCEPT, _GROUP_SLOPE, _WEAKLY_KNOWN = 0.05, 0.3, 8.0
# The spread is drawn less hard to a pooled fit, whose errors are those of other sites.
_POOLED_SPREAD = 0.6
#: Under shrinkage a site's bias counts as if this many more cases had shown no error.
BIAS_PSEUDO_CASES = 2.0


def prior_for(spec: Specification, family: Family, pooled: np.ndarray | None) -> Prior | None:
    """The prior of a fit. ``pooled`` is the packed regional fit, (row, window, 1), if any."""
    if not spec.shrinkage:
        return None
    factors = [
        _INTERCEPT,
        *[_GROUP_SLOPE] * len(spec.group_labels),
        *[_WEAKLY_KNOWN] * len(spec.centre_terms),
        *[_WEAKLY_KNOWN if pooled is None else _POOLED_SPREAD] * (2 + len(spec.spread_terms)),
        *[_WEAKLY_KNOWN] * family.links.has_shape,
    ]
    if pooled is not None:
        pooled = np.ascontiguousarray(pooled[: len(factors)].transpose(1, 2, 0))
    deviations = np.zeros(len(factors))
    first = 1 + len(spec.group_labels)
    deviations[first : first + len(spec.centre_terms)] = [
        known_deviation(term) for term in spec.centre_terms
    ]
    return Prior(spec.shrinkage * np.array(factors), pooled, deviations)

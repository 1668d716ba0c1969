"""What a distribution family provides. Nothing outside its module knows more about it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gridemos.core.solver.training import Training

Floats = NDArray[np.float64]
Formula = Callable[..., Floats]


@dataclass(frozen=True)
class Parameter:
    """One parameter of the predictive distribution."""

    name: str
    long_name: str
    has_units: bool
    positive: bool = False


@dataclass(frozen=True)
class Family:
    """A family's links and formulas.

    Two affine links feed every family: ``centre`` from the group means, and ``spread`` from
    ``spread_statistic``. The formulas take float64 arrays that broadcast, with the parameters
    last and in the order of ``parameters``. NaN in gives NaN out, without a warning.
    """

    name: str
    long_name: str
    parameters: tuple[Parameter, ...]

    #: Meant for quantities that cannot be negative, such as wind speed.
    for_nonnegative: bool
    default_score: Literal["crps", "log"]
    spread_statistic: Literal["variance", "mean"]
    #: 2 where the spread link is a variance, 1 where it is a scale.
    spread_power: int
    has_shape: bool
    nonnegative_slopes: bool
    #: ``(centre, spread, shape) -> (parameters, moved)``. ``moved`` marks the cases whose links
    #: lay outside the family's domain and were moved to its edge.
    from_links: Callable[[Floats, Floats, Floats], tuple[tuple[Floats, ...], NDArray[np.bool_]]]

    cdf: Formula  # (x, *parameters)
    exceedance: Formula  # (x, *parameters), exact in the far upper tail
    log_pdf: Formula  # (x, *parameters)
    quantile: Formula  # (probability, *parameters)
    mean: Formula  # (*parameters)
    std: Formula  # (*parameters)
    crps: Formula  # (observed, *parameters)
    twcrps: Formula  # (observed, threshold, *parameters)

    #: ``(observed, *parameters) ->`` an object with one method for each question of `assess`, and
    #: the mask ``unsuited`` of the cases that it leaves to the formulas. It only saves time.
    shared_terms: Callable[..., Any] | None = None

    #: For each training score, the terms that the solver sums over a window.
    training: Mapping[str, Training] = field(default_factory=dict)

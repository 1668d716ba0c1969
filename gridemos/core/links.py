"""Links turn statistics of the ensemble into the parameters of a distribution.

Every model has a centre link a + Σ b m on the group means m, a spread link c + d s on a statistic
s of the ensemble, and perhaps one constant, the shape. Further predictors add terms to either link.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gridemos.core.distributions.elementwise import Floats

#: The parameters, and the cases whose links lay outside their domain and were moved to its edge.
Linked = tuple[tuple[Floats, ...], NDArray[np.bool_]]

# The least scale is a share of the centre, and not a constant, so that it holds in any units.
_SCALE_FLOOR = 1e-6
# The least scale where the centre is zero too. It makes a point mass in any units.
_SMALLEST_SCALE = 1e-30
# A mean that must be positive, and is not, becomes this share of the standard deviation.
_MEAN_FLOOR = 0.01
# The logarithm of a scale whose square is still a number.
_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class Shape:
    """A fitted constant, the same for all cases, such as the GEV shape. Equal bounds fix it."""

    name: str
    long_name: str
    bounds: tuple[float, float]
    #: Where a search starts, and the default prior.
    start: float = 0.0
    #: It has the data's units, as a shift has. Bounds and start are then multiples of the window's
    #: scale.
    has_units: bool = False


@dataclass(frozen=True)
class Links:
    """The links of a family, and the bounds that an estimator keeps their coefficients to.

    The coefficients are, for each component, the intercept and slopes of the centre and then those
    of the spread. The shape comes last.
    """

    #: ``(centre, spread, shape) -> Linked``. A mixture takes each component's centre and spread.
    to_parameters: Callable[..., Linked]
    spread_statistic: Literal["variance", "mean", "mean_difference"] = "variance"
    #: 2 where the spread is a variance or a squared scale, 1 where it is a scale.
    spread_power: int = 2
    shape: Shape | None = None
    #: The slopes on the group means cannot be negative.
    nonnegative_slopes: bool = True
    #: The centre, of each component, must be positive on every training case.
    positive_centre: bool = False
    #: The scale that gives a standard deviation of one. It only places the start and the prior.
    scale_per_deviation: float = 1.0
    #: Further statistics in the centre link, after the group means. Their slopes are free.
    centre_statistics: tuple[str, ...] = ()
    #: The spread link gives the logarithm of the scale, from that of the statistic.
    log_spread: bool = False
    #: The names of a mixture's components. Each has its own centre and spread link.
    components: tuple[str, ...] = ("",)

    @property
    def has_shape(self) -> bool:
        return self.shape is not None

    def size(self, n_centre: int, n_spread: int) -> int:
        """The number of coefficients, with so many predictors in each link."""
        return len(self.components) * (n_centre + n_spread + 2) + self.has_shape

    def parameters(self, *values: Floats) -> Linked:
        """From each component's centre and spread link, and then the shape (0 if there is none)."""
        given = list(values)
        if self.log_spread:
            given[1::2] = (
                np.exp(self.spread_power * np.clip(link, -_LARGEST_LOG, _LARGEST_LOG))
                for link in values[1::2]
            )
        return self.to_parameters(*given)


def positive_scale(centre: Floats, spread: Floats, power: int) -> tuple[Floats, NDArray[np.bool_]]:
    """The scale whose ``power`` is the spread link, and where it had to be moved above zero."""
    centre, spread = np.broadcast_arrays(centre, spread)
    moved = spread <= 0
    scale = np.sqrt(np.abs(spread)) if power == 2 else spread
    if moved.any():
        scale = np.where(moved, np.maximum(_SCALE_FLOOR * np.abs(centre), _SMALLEST_SCALE), scale)
    return scale, moved


def positive_moments(centre: Floats, spread: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Mean and standard deviation from links for the mean and variance, and where either moved."""
    deviation, moved = positive_scale(centre, spread, 2)
    too_low = centre <= 0
    return np.where(too_low, _MEAN_FLOOR * deviation, centre), deviation, moved | too_low


def location_and_variance(centre: Floats, spread: Floats, shape: Floats) -> Linked:
    """Location and scale, where the spread link is the square of the scale."""
    scale, moved = positive_scale(centre, spread, 2)
    return (centre, scale), moved

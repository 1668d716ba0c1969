"""A family is what ``model=`` names: a distribution, and the links to its parameters."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridemos.core.distributions.distribution import Distribution, Parameter
from gridemos.core.distributions.elementwise import Floats
from gridemos.core.links import Links


@dataclass(frozen=True)
class Family:
    """Any estimator can fit a family from `training_score` alone."""

    name: str
    long_name: str
    #: In the user's units, for products and scores.
    distribution: Distribution
    links: Links
    #: Meant for quantities that cannot be negative, such as wind speed.
    for_nonnegative: bool
    default_score: Literal["crps", "log"] = "crps"
    #: Where the model is fitted to transformed values, the distribution of those.
    trained: Distribution | None = None
    #: What the values are raised to for the fit. The parameters are those of the raised values.
    power: float = 1.0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.distribution.parameters

    @property
    def training_distribution(self) -> Distribution:
        return self.trained or self.distribution

    @property
    def censored(self) -> bool:
        return any(map(math.isfinite, self.training_distribution.limits))

    def training_score(self, score: str, observed: Floats, *links: Floats) -> Floats:
        """The CRPS or log score of each case. It is infinite where the links leave their domain."""
        parameters, moved = self.links.parameters(*links)
        observed = self.training_distribution.within_limits(observed)
        if score == "crps":
            return np.where(moved, np.inf, self.training_distribution.crps(observed, *parameters))
        return np.where(moved, np.inf, -self.training_distribution.log_pdf(observed, *parameters))

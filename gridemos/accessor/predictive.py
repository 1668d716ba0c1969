"""``.emos`` on a Dataset, which is a predictive distribution."""

from __future__ import annotations  # keeps the names of type aliases in help()

import xarray as xr

from gridemos.accessor.shared import SharedVerbs
from gridemos.accessor.verification import VerifyVerb
from gridemos.forecast import products
from gridemos.forecast.arguments import Values
from gridemos.verification import scores
from gridemos.verification.rounding import Resolution
from gridemos.verification.scores import Observations


class PredictiveAccessor(SharedVerbs, VerifyVerb):
    """Products and scores of what `calibrate`, `predict` or `gridemos.distribution` gave."""

    def pdf(self, x: Values) -> xr.DataArray:
        """The probability density at x. On a limit of a censored model it is the point mass.

        Parameters
        ----------
        x
            As the threshold of `exceedance`.

        Examples
        --------
        >>> import gridemos
        >>> round(float(gridemos.distribution("tn", location=0.0, scale=1.0).emos.pdf(1.0)), 4)
        0.4839
        """
        return products.pdf(self._obj, x)

    def sample(self, size: int, *, seed: int = 0) -> xr.DataArray:
        """Random draws for each case, as an ensemble along ``realization``.

        Cases are drawn independently of each other. For coherent fields, use `members`.

        Parameters
        ----------
        size
            The number of draws. A larger sample starts with the draws of a smaller one.
        seed
            The same seed gives the same draws, whatever the chunks and dimension order.

        Examples
        --------
        >>> import gridemos
        >>> draws = gridemos.distribution("tn", location=6.0, scale=2.0).emos.sample(5000)
        >>> round(float(draws.mean()), 1)
        6.0
        """
        return products.sample(self._obj, size, seed=seed)

    def members(self, ensemble: xr.DataArray, *, seed: int = 0) -> xr.DataArray:
        """Calibrated members, by ensemble copula coupling (Schefzik et al. 2013).

        The member that is i-th lowest of the M present becomes the predictive quantile at
        i / (M + 1). Each member so keeps the raw one's pattern in space and time.

        Parameters
        ----------
        ensemble
            The raw forecast. The result has its layout, on the runs and leads that were also
            predicted. A missing member stays missing.
        seed
            Decides the order of members that are equal.

        Examples
        --------
        >>> import gridemos, xarray as xr
        >>> raw = xr.DataArray([5.2, 4.9, 5.0], dims="member")
        >>> gridemos.distribution("tn", location=6.0, scale=2.0).emos.members(raw).values.round(1)
        array([7.4, 4.7, 6. ])
        """
        return products.members(self._obj, ensemble, seed=seed)

    def log_score(self, observations: Observations) -> xr.DataArray:
        """The logarithmic score −log f(y) of each case; lower is better.

        It is infinite where the density is zero: outside the support, and at a calm under the
        log-normal distribution. At or beyond a limit, such as on a dry day, f is the point mass.

        Parameters
        ----------
        observations
            As for `crps`.

        Examples
        --------
        >>> import gridemos
        >>> air = gridemos.distribution("normal", location=12.0, scale=1.0)
        >>> round(float(air.emos.log_score(12.0)), 4)
        0.9189
        """
        return scores.log_score(self._obj, observations)

    def pit(
        self, observations: Observations, *, obs_resolution: Resolution | None = None, seed: int = 0
    ) -> xr.DataArray:
        """The probability integral transform F(y), which is uniform for a calibrated forecast.

        On a point mass, such as a dry day, it is drawn at random from the jump of F.

        Parameters
        ----------
        observations
            As for `crps`.
        obs_resolution
            The step that observations are rounded to, such as 0.1 or "1 kt". The PIT is then that
            of a random value which would be reported as the observation.
        seed
            The same seed gives the same values, whatever the chunks and dimension order.

        Examples
        --------
        >>> import gridemos
        >>> float(gridemos.distribution("ln", meanlog=0.0, sdlog=0.5).emos.pit(1.0))
        0.5
        """
        return scores.pit(self._obj, observations, obs_resolution=obs_resolution, seed=seed)

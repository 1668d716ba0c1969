"""The verbs that an ensemble and a predictive distribution have in common."""

from __future__ import annotations  # keeps the names of type aliases in help()

import difflib
from typing import TYPE_CHECKING, Any

import xarray as xr

from gridemos.forecast import products
from gridemos.forecast.arguments import Values
from gridemos.verification import scores
from gridemos.verification.scores import Observations


class SharedVerbs:
    """Products and per-case scores. A missing case gives NaN, and missing members are skipped."""

    def __init__(self, obj: Any) -> None:
        self._obj = obj

    def __repr__(self) -> str:
        return f"<.emos of a {type(self._obj).__name__}: {', '.join(verbs(self))}>"

    if not TYPE_CHECKING:  # or type checkers would accept any name

        def __getattr__(self, name: str) -> Any:
            raise AttributeError(_no_such_verb(self, name))

    def exceedance(self, threshold: Values) -> xr.DataArray:
        """The probability of a value above the threshold, P(X > threshold).

        For an ensemble it is the share of members above the threshold.

        Parameters
        ----------
        threshold
            In the forecast's units. A list adds the dimension ``threshold``. A DataArray, such as
            a limit for each station, broadcasts by name and is converted if it states other units.

        Examples
        --------
        >>> import gridemos
        >>> wind = gridemos.distribution("tn", location=6.0, scale=2.0)
        >>> wind.emos.exceedance([8, 10]).values.round(3)
        array([0.159, 0.023])
        """
        return products.exceedance(self._obj, threshold)

    def cdf(self, x: Values) -> xr.DataArray:
        """The probability of a value at or below x, P(X ≤ x).

        Parameters
        ----------
        x
            As the threshold of `exceedance`.

        Examples
        --------
        >>> import gridemos, xarray as xr
        >>> float(xr.DataArray([3.0, 4.0, 5.0, 9.0], dims="member").emos.cdf(5))
        0.75
        """
        return products.cdf(self._obj, x)

    def quantile(self, q: Values) -> xr.DataArray:
        """The value that is not exceeded with probability q.

        An ensemble's i-th lowest of M members is at level i / (M + 1), linear in between and
        constant beyond (NumPy's ``method="weibull"``).

        Parameters
        ----------
        q
            From 0 to 1. A list adds the dimension ``quantile``. A DataArray broadcasts by name.

        Examples
        --------
        >>> import gridemos
        >>> wind = gridemos.distribution("tn", location=6.0, scale=2.0)
        >>> wind.emos.quantile([0.1, 0.5, 0.9]).values.round(2)
        array([3.45, 6.  , 8.56])
        """
        return products.quantile(self._obj, q)

    def interval(self, coverage: Values) -> xr.DataArray:
        """The central interval: the quantiles at (1 ∓ coverage) / 2, along ``bound``.

        Parameters
        ----------
        coverage
            From 0 to 1. A list adds the dimension ``coverage``. At (M − 1) / (M + 1), the interval
            of an ensemble of M members is its range.

        Examples
        --------
        >>> import gridemos
        >>> wind = gridemos.distribution("tn", location=6.0, scale=2.0)
        >>> round(float(wind.emos.interval(0.8).sel(bound="upper")), 2)
        8.56
        """
        return products.interval(self._obj, coverage)

    def mean(self) -> xr.DataArray:
        """The expected value of each case. It is infinite for a GEV shape from 1 up.

        Examples
        --------
        >>> import gridemos
        >>> round(float(gridemos.distribution("tn", location=0.0, scale=1.0).emos.mean()), 4)
        0.7979
        """
        return products.mean(self._obj)

    def median(self) -> xr.DataArray:
        """The median of each case.

        Examples
        --------
        >>> import gridemos
        >>> float(gridemos.distribution("ln", meanlog=0.0, sdlog=0.5).emos.median())
        1.0
        """
        return products.median(self._obj)

    def std(self) -> xr.DataArray:
        """The standard deviation of each case.

        An ensemble's has the divisor M − 1, and is NaN below two members. It is infinite for a
        GEV shape from 1/2 up.

        Examples
        --------
        >>> import gridemos, xarray as xr
        >>> float(xr.DataArray([3.0, 5.0, 7.0], dims="member").emos.std())
        2.0
        """
        return products.std(self._obj)

    def crps(self, observations: Observations, *, fair: bool = False) -> xr.DataArray:
        """The continuous ranked probability score of each case, ∫ (F(x) − 1{x ≥ y})² dx.

        It has the forecast's units, and lower is better. For M members it equals
        Σ |xᵢ − y| / M − Σ Σ |xᵢ − xⱼ| / (2 M²).

        Parameters
        ----------
        observations
            A DataArray indexed by valid time or shaped like the forecast, which is converted to the
            forecast's units; or one number; or a plain array in the shape of the cases.
        fair
            Put M (M − 1) for M², which estimates the score of the distribution that the members
            were drawn from (Ferro 2014). It is NaN below two members. The score of a predictive
            distribution is the same either way.

        Examples
        --------
        >>> import gridemos
        >>> round(float(gridemos.distribution("tn", location=6.0, scale=2.0).emos.crps(7.0)), 4)
        0.6608
        """
        return scores.crps(self._obj, observations, fair=fair)

    def twcrps(self, observations: Observations, threshold: Values) -> xr.DataArray:
        """The threshold-weighted CRPS: ∫ (F(x) − 1{x ≥ y})² dx from the threshold up.

        It judges the upper tail alone (Gneiting and Ranjan 2011).

        Parameters
        ----------
        observations
            As for `crps`.
        threshold
            As for `exceedance`.

        Examples
        --------
        >>> import gridemos
        >>> wind = gridemos.distribution("tn", location=6.0, scale=2.0)
        >>> round(float(wind.emos.twcrps(7.0, 9.0)), 4)
        0.0021
        """
        return scores.twcrps(self._obj, observations, threshold)

    def brier_score(self, observations: Observations, threshold: Values) -> xr.DataArray:
        """The Brier score of exceeding the threshold r, (P(X > r) − 1{y > r})².

        Parameters
        ----------
        observations
            As for `crps`.
        threshold
            As for `exceedance`.

        Examples
        --------
        >>> import gridemos, xarray as xr
        >>> float(xr.DataArray([3.0, 4.0, 5.0, 9.0], dims="member").emos.brier_score(8.0, 6.0))
        0.5625
        """
        return scores.brier_score(self._obj, observations, threshold)

    def quantile_score(self, observations: Observations, q: Values) -> xr.DataArray:
        """The pinball loss (1{y < x} − q) (x − y) of the quantile x at level q.

        Twice its mean over all levels is a predictive distribution's CRPS.

        Parameters
        ----------
        observations
            As for `crps`.
        q
            As for `quantile`, without 0 and 1.

        Examples
        --------
        >>> import gridemos
        >>> air = gridemos.distribution("normal", location=12.0, scale=2.0)
        >>> float(air.emos.quantile_score(15.0, 0.5))
        1.5
        """
        return scores.quantile_score(self._obj, observations, q)


_ENSEMBLE_ONLY = {"calibrate", "fit", "tune", "climatology", "rank"}
_ENSEMBLE_ONLY |= {"energy_score", "variogram_score"}
_ENSEMBLE_ONLY |= {"set_axes", "at_stations", "over_period", "deaccumulate"}
_DISTRIBUTION_ONLY = {"pdf", "sample", "members", "log_score", "pit"}


def verbs(accessor: object) -> list[str]:
    """The public names of an accessor."""
    return [name for name in dir(type(accessor)) if not name.startswith("_")]


def _no_such_verb(accessor: object, name: str) -> str:
    """Where the verb ``name`` is to be found instead."""
    if name == "predict":
        return "predict starts from the ensemble, a DataArray: forecast.emos.predict(coefficients)."
    if name in _ENSEMBLE_ONLY:
        return (
            f"{name} needs an ensemble, which is a DataArray, and this is a Dataset. Select the "
            f"variable, as in dataset['wind_speed'].emos.{name}, or use gridemos.open_forecast."
        )
    if name in _DISTRIBUTION_ONLY:
        return (
            f"{name} needs a predictive distribution, and a DataArray is an ensemble. "
            "forecast.emos.calibrate(observations) gives one."
        )
    close = difflib.get_close_matches(name, verbs(accessor), n=1)
    return f".emos has no {name!r}." + (f" Did you mean {close[0]!r}?" if close else "")

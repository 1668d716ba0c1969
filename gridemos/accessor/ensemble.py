"""``.emos`` on a DataArray, which is an ensemble."""

from __future__ import annotations  # keeps the names of type aliases in help()

from typing import Unpack

import xarray as xr

from gridemos.accessor.shared import SharedVerbs
from gridemos.accessor.verification import EnsembleVerificationVerbs
from gridemos.cube.set_axes import set_axes
from gridemos.cube.space.interpolation import Method, at_stations
from gridemos.cube.time.aggregation import DEFAULT_HOW, How, deaccumulate, over_period
from gridemos.cube.time.instants import Duration
from gridemos.model.options import DEFAULTS, FitOptions, Predictors, shows_options
from gridemos.predict.calibrate import calibrate, fit
from gridemos.predict.prediction import predict


class EnsembleAccessor(SharedVerbs, EnsembleVerificationVerbs):
    """Calibrate, score and summarise a raw ensemble."""

    _obj: xr.DataArray

    @shows_options(DEFAULTS)
    def calibrate(self, observations: xr.DataArray, **options: Unpack[FitOptions]) -> xr.Dataset:
        """Fit and predict: each run's predictive distribution, trained on the runs before it.

        Parameters
        ----------
        observations : DataArray
            Indexed by valid time, or shaped like the forecast.
        {options}

        Returns
        -------
        Dataset
            The parameters of each family, and a ``status`` that says why a case is NaN.

        Examples
        --------
        >>> import gridemos
        >>> fc, obs = gridemos.datasets.synthetic_stations()
        >>> pred = fc.emos.calibrate(obs, model="tn", window=30)
        >>> list(pred)
        ['tn_location', 'tn_scale', 'status']
        """
        return calibrate(self._obj, observations, **options)

    @shows_options(DEFAULTS)
    def fit(self, observations: xr.DataArray, **options: Unpack[FitOptions]) -> xr.Dataset:
        """The coefficients for each run and lead, from observations known at its issue time.

        Parameters
        ----------
        observations : DataArray
            Indexed by valid time, or shaped like the forecast.
        {options}

        Returns
        -------
        Dataset
            For each family its coefficients, mean training score, case count and status. The
            attributes hold the whole model, so ``predict`` needs no options.

        Examples
        --------
        >>> import gridemos
        >>> fc, obs = gridemos.datasets.synthetic_stations()
        >>> coefs = fc.emos.fit(obs, pooling="regional", runs="latest")
        >>> coefs.tn_slope.dims
        ('group', 'forecast_reference_time', 'forecast_period')
        """
        return fit(self._obj, observations, **options)

    def predict(self, coefficients: xr.Dataset, *, predictors: Predictors = None) -> xr.Dataset:
        """The predictive distribution of each case, from stored coefficients.

        A run takes the newest coefficients of its lead and time of day that were not issued after
        it. A warning says where they are stale or were trained on that run.

        Parameters
        ----------
        coefficients : Dataset
            From ``fit``. Regional and nearest-station ones also serve other locations.
        predictors : DataArrays, or a mapping of names to them, optional
            For this forecast, the fields that the model was trained on, in either link.

        Examples
        --------
        >>> import gridemos
        >>> fc, obs = gridemos.datasets.synthetic_stations()
        >>> coefs = fc.emos.fit(obs, runs="latest")
        >>> pred = fc.isel(forecast_reference_time=-1).emos.predict(coefs)
        >>> pred.tn_location.dims
        ('forecast_period', 'station')
        """
        return predict(self._obj, coefficients, predictors=predictors)

    def set_axes(
        self,
        *,
        member: str | None = None,
        issue_time: object = None,
        valid_time: object = None,
        lead: Duration | None = None,
        lead_units: str | None = None,
    ) -> xr.DataArray:
        """The cube with what could not be inferred stamped on as CF attributes.

        Parameters
        ----------
        member : str, optional
            The dimension of the members.
        issue_time, valid_time : str or date, optional
            The coordinate that holds it, or the one date itself.
        lead : str or timedelta, optional
            The coordinate that holds it, or the one lead itself, such as ``"48h"``. A plain
            ``time`` then stays the valid time, unless ``issue_time`` names it.
        lead_units : str, optional
            What a lead of plain numbers counts, such as ``"hours"``.

        Examples
        --------
        >>> import numpy as np, xarray as xr, gridemos
        >>> days = xr.date_range("2024-01-01", periods=3)
        >>> fc = xr.DataArray(np.ones((5, 3)), {"time": days}, ("draw", "time"))
        >>> fc.emos.set_axes(member="draw", lead="48h").draw.attrs
        {'standard_name': 'realization'}
        """
        return set_axes(
            self._obj,
            member=member,
            issue_time=issue_time,
            valid_time=valid_time,
            lead=lead,
            lead_units=lead_units,
        )

    def at_stations(
        self, stations: xr.DataArray | xr.Dataset, *, method: Method = "bilinear"
    ) -> xr.DataArray:
        """Interpolate a gridded ensemble to stations, member by member.

        The grid may be regular, projected, rotated, curvilinear or unstructured.

        Parameters
        ----------
        stations
            Observations, or anything else with a latitude and a longitude for each station.
        method
            ``"bilinear"``, as in Baran and Lerch, or ``"nearest"``. An unstructured grid always
            gives its nearest point.

        Returns
        -------
        xarray.DataArray
            On the dimension of ``stations``, with their coordinates. It is NaN, with a warning,
            at stations outside the grid, and NaN where a grid point that it needs is missing.

        Examples
        --------
        >>> from gridemos.datasets import synthetic_grid, synthetic_stations
        >>> forecast, _ = synthetic_grid(days=5)
        >>> _, observations = synthetic_stations(stations=3, days=5)
        >>> forecast.emos.at_stations(observations).station.values.tolist()
        ['S001', 'S002', 'S003']
        """
        return at_stations(self._obj, stations, method=method)

    def deaccumulate(self) -> xr.DataArray:
        """Turn totals since the start of a run, or of a bucket, into those of each step.

        Time bounds or GRIB step ranges say where each total starts. Without them, all start at
        lead zero. Means over such ranges become the means of each step.

        Returns
        -------
        xarray.DataArray
            Labelled by the end of each step, with bounds and ``cell_methods``. A lead of zero is
            left out. A small fall of the total, as packing causes, gives zero. A large one is an
            `InputError`, for lazy data when it is computed.

        Examples
        --------
        >>> import xarray as xr
        >>> leads = xr.Variable("step", [0, 6, 12, 18, 24], {"units": "hours"})
        >>> total = xr.DataArray([0, 1, 1, 4, 6], {"step": leads}, name="tp", attrs={"units": "mm"})
        >>> total.emos.deaccumulate().values.tolist()
        [1.0, 0.0, 3.0, 2.0]
        >>> total.emos.deaccumulate().emos.over_period("12h", how="sum").values.tolist()
        [1.0, 5.0]
        """
        return deaccumulate(self._obj)

    def over_period(
        self,
        period: Duration,
        *,
        how: How = DEFAULT_HOW,
        every: Duration | None = None,
        offset: Duration = "0h",
        min_share: float = 1.0,
    ) -> xr.DataArray:
        """Reduce the values over a period, as for the daily maximum wind or the daily rain.

        Apply it to the ensemble and to the observations alike. It works along the leads of each
        member and run, or along valid time where there are no leads. A period holds the values
        after its start up to and including its end, and carries the label of its end. Where time
        bounds say what range each value covers, those ranges count.

        Parameters
        ----------
        period
            Its length, such as ``"24h"``.
        how
            ``"max"``, ``"min"``, ``"mean"`` or ``"sum"``. A sum is for amounts, not for rates.
            By default the maximum, with a warning for an amount such as rain.
        every
            The time from one period's end to the next. By default the periods of an ensemble
            follow each other, and those of observations end at every step (at most hourly), so
            that they pair with runs at any time of day.
        offset
            Moves the ends, which count from lead zero or from 00 UTC. With ``"6h"``, daily
            periods end at leads of 30 h, 54 h and so on.
        min_share
            The share of a period that must have values. With less it is NaN. A sum is that of the
            values present.

        Examples
        --------
        >>> from gridemos.datasets import synthetic_stations
        >>> forecast, observations = synthetic_stations(days=5, leads=range(6, 49, 6))
        >>> daily = forecast.emos.over_period("24h")
        >>> daily.sizes["forecast_period"], daily.attrs["cell_methods"]
        (2, 'time: maximum')
        >>> observed = observations.emos.over_period("24h")
        """
        return over_period(
            self._obj, period, how=how, every=every, offset=offset, min_share=min_share
        )

"""Verbs that bring an ensemble and its observations to the same places and periods."""

from __future__ import annotations  # keeps the names of type aliases in help()

import xarray as xr

from gridemos.cube.space.interpolation import Method, at_stations
from gridemos.cube.time.instants import Duration
from gridemos.cube.time.periods import How, over_period


class PairingVerbs:
    """Interpolation to stations, and reduction over periods."""

    _obj: xr.DataArray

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

    def over_period(
        self,
        period: Duration,
        *,
        how: How = "max",
        every: Duration | None = None,
        offset: Duration = "0h",
        min_share: float = 1.0,
    ) -> xr.DataArray:
        """Take the maximum or mean over a period, such as the daily maximum wind.

        Apply it to the ensemble and to the observations alike. It works along the leads of each
        member and run, or along valid time where there are no leads. A period holds the values
        after its start up to and including its end, and carries the label of its end.

        Parameters
        ----------
        period
            Its length, such as ``"24h"``.
        how
            ``"max"`` or ``"mean"``.
        every
            The time from one period's end to the next. By default the periods of an ensemble
            follow each other, and those of observations end at every step (at most hourly), so
            that they pair with runs at any time of day.
        offset
            Moves the ends, which count from lead zero or from 00 UTC. With ``"6h"``, daily
            periods end at leads of 30 h, 54 h and so on.
        min_share
            The share of a period that must have values. With less it is NaN.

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

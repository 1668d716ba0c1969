"""The verbs that verify a forecast and tune a calibration."""

from __future__ import annotations  # keeps the names of type aliases in help()

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import xarray as xr
from numpy.typing import ArrayLike

from gridemos.model.specification import FitOptions
from gridemos.tuning.result import Tuning
from gridemos.tuning.selection import Period
from gridemos.tuning.tune import tune
from gridemos.verification.cases import Dimensions
from gridemos.verification.verify import verify


class VerifyVerb:
    """``verify``, for ensembles and predictive distributions alike."""

    _obj: Any

    def verify(
        self,
        observations: xr.DataArray,
        *,
        thresholds: ArrayLike | None = None,
        keep: Dimensions = (),
        weights: xr.DataArray | None = None,
        coverage: float | None = None,
        bins: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Mean scores, histograms and tests of calibration.

        A case without a forecast or an observation is left out, and a cell without cases is NaN.

        Parameters
        ----------
        observations
            By valid time, or shaped like the forecast.
        thresholds
            For the twCRPS, the Brier score and the reliability diagram, along ``threshold``. By
            default the observations' 90th, 95th and 99th percentiles, along ``percentile``.
        keep
            The dimensions not to average over, by name or as "run", "lead" or "location".
        weights
            On any of the cases' dimensions. Zero or NaN leaves a case out. The counts, the default
            thresholds and the Kolmogorov-Smirnov test are otherwise unweighted.
        coverage
            Of the central interval. By default (M − 1)/(M + 1) for M members, or else 0.8.
        bins
            Of the PIT histogram. By default M + 1, which gives an ensemble its rank histogram.
        seed
            Breaks ties between members and the observation.

        Returns
        -------
        xarray.Dataset
            ``cases``, ``crps``, ``twcrps``, ``mae``, ``rmse``, ``bias``, ``coverage``, ``width``,
            ``pit_histogram`` or ``rank_histogram``, ``reliability_index``, ``ks_statistic``,
            ``ks_p_value``, ``brier_score``, ``forecast_probability``, ``observed_frequency`` and
            ``probability_share``; where they apply, ``negative_probability``,
            ``max_negative_probability`` and ``regime_share``.

        Examples
        --------
        >>> import gridemos
        >>> fc, obs = gridemos.datasets.synthetic_stations()
        >>> scores = fc.emos.verify(obs, thresholds=[8, 10], keep="lead")
        >>> scores.twcrps.dims
        ('forecast_period', 'threshold')
        """
        return verify(
            self._obj,
            observations,
            thresholds=thresholds,
            keep=keep,
            weights=weights,
            coverage=coverage,
            bins=bins,
            seed=seed,
        )


class TuneVerb:
    """``tune``, for ensembles."""

    _obj: Any

    def tune(
        self,
        observations: xr.DataArray,
        *,
        models: Sequence[str] | None = None,
        windows: Sequence[int] | None = None,
        thresholds: ArrayLike | None = None,
        search: Mapping[str, Sequence[Any]] | None = None,
        selection: Period | None = None,
        every: int = 1,
        weights: xr.DataArray | None = None,
        progress: Callable[[str, int, int], None] | None = None,
        **options: Unpack[FitOptions],
    ) -> Tuning:
        """Find the settings with the lowest out-of-sample CRPS, all scored on the same cases.

        This computes at once, on Dask too, because what it tries and keeps depends on the data.
        A candidate that forecasts under half as many cases as the best-covered one is left out,
        with a warning.

        Parameters
        ----------
        observations
            By valid time, or shaped like the forecast.
        models
            By default the one model that ``calibrate`` would use, or with ``thresholds`` the
            paper's two switching models.
        windows
            By default up to five lengths that suit the archive.
        thresholds
            For switching models. By default four percentiles of the ensemble median.
        search
            Other options of ``calibrate``, each with values to try, as in
            ``{"half_life": [None, 30]}``. Every combination is tried.
        selection
            The first and last issue date to score, either of which may be ``None``. Later runs
            stay unseen, so they can judge the choice. By default every run is used.
        every
            Score only every so many days, to save time. Training still uses all of them.
        weights
            As in ``verify``.
        progress
            Called with the name of the step, the steps done and their total.
        **options
            Options of ``calibrate`` to hold fixed.

        Returns
        -------
        xarray.Dataset
            ``crps`` and ``fitted_cases`` on ``model``, ``window``, ``threshold`` and the options
            searched, and the number of common ``cases``. Its ``best`` is the winner's options.

        Examples
        --------
        >>> import gridemos
        >>> fc, obs = gridemos.datasets.synthetic_stations()
        >>> tuning = fc.emos.tune(obs, windows=[15, 60], selection=(None, "2024-03-31"))
        >>> tuning.best
        {'model': 'tn', 'window': 60}
        >>> calibrated = fc.emos.calibrate(obs, **tuning.best)
        """
        return tune(
            self._obj,
            observations,
            models=models,
            windows=windows,
            thresholds=thresholds,
            search=search,
            selection=selection,
            every=every,
            weights=weights,
            progress=progress,
            **options,
        )

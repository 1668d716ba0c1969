"""The verbs that verify a forecast, give it a reference to beat, and tune a calibration."""

from __future__ import annotations  # keeps the names of type aliases in help()

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

import xarray as xr
from numpy.typing import ArrayLike

from gridemos.model.options import FitOptions, shows_options
from gridemos.tuning.archive import Period
from gridemos.tuning.result import Tuning
from gridemos.tuning.tune import tune
from gridemos.verification import multivariate, scores
from gridemos.verification.cases import Dimensions
from gridemos.verification.comparisons.climatology import climatology
from gridemos.verification.rounding import Resolution
from gridemos.verification.score_options import SCORE_DEFAULTS, ScoreOptions
from gridemos.verification.scores import Observations
from gridemos.verification.verify import verify
from gridemos.verification.weights import Weights


class VerifyVerb:
    """``verify``, for ensembles and predictive distributions alike."""

    _obj: Any

    @shows_options(SCORE_DEFAULTS)
    def verify(self, observations: xr.DataArray, **options: Unpack[ScoreOptions]) -> xr.Dataset:
        """Mean scores, histograms and tests of calibration.

        A case without a forecast or an observation is left out, and a cell without cases is NaN.
        It warns if the cases that the forecast lost could flatter it: at once, or on Dask when the
        result is computed.

        Parameters
        ----------
        observations
            By valid time, or shaped like the forecast.
        thresholds
            For the twCRPS, the Brier score and the reliability diagram, along ``threshold``. By
            default the observations' 90th, 95th and 99th percentiles, along ``percentile``. A
            DataArray on the cases' dimensions is one threshold that differs from case to case.
        keep
            The dimensions not to average over, by name or as "run", "lead" or "location".
        by
            Average groups of cases apart: "month", "season" or "hour" of the valid time, a
            coordinate, or a DataArray of labels such as regions. The labels are read at once.
        weights
            On any of the cases' dimensions, or "area" for that of grid cells. Zero or NaN leaves a
            case out. Counts, default thresholds and the Kolmogorov-Smirnov test are unweighted.
        coverage
            Of the central interval. By default (M − 1)/(M + 1) for M members, or else 0.8.
        bins
            Of the PIT histogram. By default M + 1, which gives an ensemble its rank histogram.
        obs_resolution
            The step that observations are rounded to, such as 0.1 or "1 kt", for a randomised PIT.
        joint
            Dimensions such as "lead", over which members also get an energy and a variogram score.
        seed
            For ties between members and the observation, and for the randomised PIT.

        Returns
        -------
        xarray.Dataset
            ``cases`` and ``lost_cases``; ``crps`` and its decomposition, ``twcrps``,
            ``quantile_score``, ``mae``, ``rmse``, ``bias``, ``spread``, ``spread_skill_ratio``,
            ``coverage`` and ``width``; ``pit_histogram`` or ``rank_histogram`` and their tests;
            ``brier_score`` and its decomposition, the reliability diagram, the ROC curve,
            ``roc_area`` and ``economic_value``; and for an ensemble ``fair_crps``.

        Examples
        --------
        >>> import gridemos
        >>> fc, obs = gridemos.datasets.synthetic_stations()
        >>> scores = fc.emos.verify(obs, thresholds=[8, 10], keep="lead")
        >>> scores.twcrps.dims
        ('forecast_period', 'threshold')
        """
        return verify(self._obj, observations, **options)


class EnsembleVerificationVerbs(VerifyVerb):
    """Tuning, the rank of the observation, and climatology as a reference forecast."""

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
        weights: Weights | None = None,
        progress: Callable[[str, int, int], None] | None = None,
        **options: Unpack[FitOptions],
    ) -> Tuning:
        """Find the settings with the lowest out-of-sample CRPS, all scored on the same cases.

        This computes at once, on Dask too, because what it tries and keeps depends on the data.
        A candidate that forecasts under half as many cases as the best-covered one is left out,
        with a warning, and so is one that would decide the choice by losing hard cases.

        Parameters
        ----------
        observations
            By valid time, or shaped like the forecast.
        models
            By default the usual model for the quantity, such as ``tn`` for wind and ``gev0`` for
            rain, or with ``thresholds`` the paper's two switching models.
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

    def rank(
        self, observations: Observations, *, obs_resolution: Resolution | None = None, seed: int = 0
    ) -> xr.DataArray:
        """The observation's rank: 1 below all M members present, and M + 1 above them all.

        Parameters
        ----------
        observations
            As for `crps`.
        obs_resolution
            As for `verify`. Members that would be rounded to the observation tie with it.
        seed
            Decides the rank of an observation that equals members, whatever the chunks and
            dimension order.

        Examples
        --------
        >>> import gridemos, xarray as xr
        >>> float(xr.DataArray([3.0, 4.0, 5.0, 9.0], dims="member").emos.rank(8.0))
        4.0
        """
        return scores.rank(self._obj, observations, obs_resolution=obs_resolution, seed=seed)

    def energy_score(self, observations: Observations, *, dims: Dimensions) -> xr.DataArray:
        """The CRPS of members as whole paths or fields: E‖X − y‖ − E‖X − X′‖ / 2.

        A value without an observation is left out, and so is a member that lacks any other.

        Parameters
        ----------
        observations
            As for `crps`.
        dims
            The dimensions that are scored jointly, by name or as "lead" or "location".

        Examples
        --------
        >>> import gridemos
        >>> fc, obs = gridemos.datasets.synthetic_stations()
        >>> fc.emos.energy_score(obs, dims="lead").dims
        ('forecast_reference_time', 'station')
        """
        return multivariate.energy_score(self._obj, observations, dims)

    def variogram_score(
        self, observations: Observations, *, dims: Dimensions, order: float = 0.5
    ) -> xr.DataArray:
        """How well members match the observed differences: Σᵢ Σⱼ (|yᵢ − yⱼ|ᵖ − E|Xᵢ − Xⱼ|ᵖ)².

        It sees wrong correlations better than the energy score, and a common bias not at all.

        Parameters
        ----------
        observations, dims
            As for `energy_score`, with at most 10,000 values along ``dims``.
        order
            The power p.

        Examples
        --------
        >>> import gridemos
        >>> fc, obs = gridemos.datasets.synthetic_stations()
        >>> fc.emos.variogram_score(obs, dims="location").dims
        ('forecast_reference_time', 'forecast_period')
        """
        return multivariate.variogram_score(self._obj, observations, dims, order)

    def climatology(
        self,
        observations: xr.DataArray,
        *,
        window: int = 30,
        window_unit: Literal["days", "runs"] = "days",
        pooling: Literal["local", "regional"] = "local",
        obs_delay: str = "0h",
    ) -> xr.DataArray:
        """The observations of each run's training window, as an ensemble to compare with.

        The windows are those of `fit`, so no member was unknown at issue time. A member without
        an observation is NaN. The result is always lazy, since each observation is in many windows.

        Parameters
        ----------
        observations
            Indexed by valid time, or shaped like the forecast.
        window, obs_delay
            As for `fit`.
        window_unit
            ``"runs"`` takes the last ``window`` runs that have an observation.
        pooling
            ``"local"`` takes each location's own observations, and ``"regional"`` those of all.
            A regional ensemble is shared between locations and not copied, so score it first
            and select from the scores.

        Examples
        --------
        >>> import gridemos.datasets
        >>> forecast, observations = gridemos.datasets.synthetic_stations(stations=3, days=40)
        >>> forecast.emos.climatology(observations, window=20).sizes["realization"]
        20
        """
        return climatology(
            self._obj,
            observations,
            window=window,
            window_unit=window_unit,
            pooling=pooling,
            obs_delay=obs_delay,
        )

"""The mean scores and histograms of one forecast."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridemos.forecast.evaluation import Forecast
from gridemos.verification.cases import Dimensions, common_cases, member_count
from gridemos.verification.cautions import warned, with_checks
from gridemos.verification.grouping import groups_for
from gridemos.verification.rounding import Resolution, resolution_in
from gridemos.verification.score_options import (
    bins_for,
    coverage_for,
    joint_dimensions,
    thresholds_for,
    without_local_thresholds,
)
from gridemos.verification.summaries.attributes import described
from gridemos.verification.summaries.case_values import Request, case_values
from gridemos.verification.summaries.mean_scores import mean_scores
from gridemos.verification.weights import Weights


def verify(
    forecast: Forecast,
    observations: xr.DataArray,
    *,
    thresholds: ArrayLike | None = None,
    keep: Dimensions = (),
    by: str | xr.DataArray | None = None,
    weights: Weights | None = None,
    coverage: float | None = None,
    bins: int | None = None,
    obs_resolution: Resolution | None = None,
    joint: Dimensions = (),
    seed: int = 0,
) -> xr.Dataset:
    """Score an ensemble or a predictive distribution. ``VerifyVerb.verify`` has the options."""
    cases = common_cases({"forecast": forecast}, observations, weights)
    members = member_count(forecast)
    by_rank = bool(members) and bins in (None, members + 1)
    kept = cases.dimensions(keep)
    request = Request(
        coverage=coverage_for(cases, coverage),
        bins=members + 1 if by_rank else bins_for(cases, bins),
        thresholds=thresholds_for(cases, thresholds),
        resolution=resolution_in(cases.units, obs_resolution),
        joint=joint_dimensions(cases, joint, kept),
        seed=seed,
    )
    values = case_values(cases, request)
    scores = with_checks(mean_scores(values, kept, groups_for(by, cases)), values)
    scores = without_local_thresholds(scores.isel(forecast=0, drop=True))
    if by_rank:
        scores = scores.drop_vars("pit_bin").rename(pit_histogram="rank_histogram", pit_bin="rank")
        scores["rank_histogram"] = described(
            "rank_histogram", scores["rank_histogram"].variable, None
        )
        ranks = np.arange(1, request.bins + 1, dtype=np.int32)
        scores.coords["rank"] = (
            "rank",
            ranks,
            {"long_name": "rank of the observation", "units": "1"},
        )
    if "model" in forecast.attrs and isinstance(forecast, xr.Dataset):
        scores.attrs["model"] = forecast.attrs["model"]
    return warned(cases.labelled(scores))

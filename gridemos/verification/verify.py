"""The mean scores and histograms of one forecast."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridemos.verification.alignment import Forecast
from gridemos.verification.cases import Dimensions, common_cases, member_count
from gridemos.verification.score_options import bins_for, coverage_for, thresholds_for
from gridemos.verification.summaries.attributes import described
from gridemos.verification.summaries.mean_scores import Request, mean_scores


def verify(
    forecast: Forecast,
    observations: xr.DataArray,
    *,
    thresholds: ArrayLike | None = None,
    keep: Dimensions = (),
    weights: xr.DataArray | None = None,
    coverage: float | None = None,
    bins: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Score an ensemble or a predictive distribution. ``VerifyVerb.verify`` has the options."""
    cases = common_cases({"forecast": forecast}, observations, weights)
    members = member_count(forecast)
    by_rank = members is not None and bins in (None, members + 1)
    request = Request(
        coverage=coverage_for(cases, coverage),
        bins=members + 1 if members and by_rank else bins_for(cases, bins),
        thresholds=thresholds_for(cases, thresholds),
        seed=seed,
    )
    scores = mean_scores(cases, cases.dimensions(keep), request).isel(forecast=0, drop=True)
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
    return cases.labelled(scores)

"""The mean scores and histograms of one forecast."""

from typing import Unpack

import numpy as np
import xarray as xr

from gridemos.forecast.evaluation import Forecast
from gridemos.verification.cases import common_cases, member_count
from gridemos.verification.cautions import warned, with_checks
from gridemos.verification.grouping import groups_for
from gridemos.verification.score_options import (
    ScoreOptions,
    with_defaults,
    without_local_thresholds,
)
from gridemos.verification.summaries.attributes import described
from gridemos.verification.summaries.case_values import Request, case_values
from gridemos.verification.summaries.mean_scores import mean_scores


def verify(
    forecast: Forecast, observations: xr.DataArray, **options: Unpack[ScoreOptions]
) -> xr.Dataset:
    """Score an ensemble or a predictive distribution. ``VerifyVerb.verify`` has the options."""
    options = with_defaults(options)
    cases = common_cases({"forecast": forecast}, observations, options["weights"])
    members = member_count(forecast)
    if by_rank := bool(members) and options["bins"] in (None, members + 1):
        options["bins"] = members + 1
    kept = cases.dimensions(options["keep"])
    request = Request.of(cases, options, kept)
    values = case_values(cases, request)
    scores = with_checks(mean_scores(values, kept, groups_for(options["by"], cases)), values)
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

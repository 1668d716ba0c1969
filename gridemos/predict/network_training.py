"""Fit a network. A blended one trains on the linear model's forecasts, so this follows those."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import xarray as xr

from gridemos.cube.indexing import as_indexer
from gridemos.fit.adaptive.training import fit_adaptive
from gridemos.fit.member_statistics import Statistics
from gridemos.fit.network.cases import (
    at_sample,
    is_everywhere,
    run_times,
    training_cases,
    usual_sample,
)
from gridemos.fit.network.training import History, fit_networks
from gridemos.model.specification import Specification
from gridemos.predict.network import linear_forecast


def fit_network(
    statistics: Statistics, observed: xr.Variable, spec: Specification, targets: np.ndarray
) -> dict[str, xr.Variable]:
    """The coefficients of the runs at ``targets``: the linear model's, if any, and the networks."""
    description, axes = statistics.description, statistics.description.axes
    sample, times = usual_sample(description), run_times(axes)
    few, outcomes = at_sample(statistics, observed, sample)
    of_sample: Mapping[str, xr.Variable] = {}
    linear: dict[str, xr.Variable] = {}
    # Even for a static fit, the network must see forecasts that were made out of sample.
    rolling = dataclasses.replace(spec, final=False)
    if spec.blended:
        of_sample = fit_adaptive(few, outcomes, rolling.linear, np.arange(times.size))[0]
        if is_everywhere(sample, description) and not spec.static:
            runs = {axes.run: as_indexer(targets)} if axes.run else {}
            linear = {name: v.isel(runs, missing_dims="ignore") for name, v in of_sample.items()}
        else:
            linear = fit_adaptive(statistics, observed, spec.linear, targets)[0]
    table = training_cases(few, outcomes, spec, linear_forecast(few, of_sample, rolling))
    return linear | fit_networks(History(table, times, sample), statistics.at_runs(targets), spec)

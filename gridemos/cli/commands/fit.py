"""``gridemos fit``."""

from typing import Any

import xarray as xr

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.inputs import Cube, Inputs
from gridemos.cli.outputs import Outputs
from gridemos.cli.summary import Summary
from gridemos.cli.summary_counts import runs_read
from gridemos.fit.training import fit
from gridemos.model.specification import Specification


def run(given: flags.Given, console: Console) -> None:
    outputs, inputs = Outputs(given, [given["output"]]), Inputs(given, console)
    forecast, observed = inputs.pair()
    options = inputs.options(flags.MODEL, forecast.data)
    read = given.get("runs")
    if options.get("window", 0) is None and "runs" in options:
        # One fit on the chosen runs: in Python they would be selected from the forecast.
        forecast, read = forecast.at_runs(options.pop("runs")), None
    outputs.protect(inputs.sources)
    with computing(given, console):
        console.progress("fitting")
        coefficients = fit(forecast.data, observed.data, **options)
        summary = training_summary(coefficients, forecast, observed, read)
        outputs.write_and_sum_up({given["output"]: coefficients}, summary, console)


def training_summary(
    coefficients: xr.Dataset, forecast: Cube, observed: Cube, runs: Any
) -> Summary:
    summary = Summary()
    summary.add_result(coefficients)
    read = runs_read(forecast.data, Specification.from_attrs(coefficients.attrs), runs)
    summary.add_members(forecast, read)
    summary.add_observations(observed, forecast.data, read)
    summary.add_stations(observed, forecast.data)
    return summary

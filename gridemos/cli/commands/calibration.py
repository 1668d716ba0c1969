"""``gridemos calibrate``, ``fit`` and ``predict``."""

from typing import Any

import xarray as xr

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.inputs import Cube, Inputs, at_runs
from gridemos.cli.outputs import Outputs
from gridemos.cli.summary import Summary, runs_read
from gridemos.cube.space.positions import is_grid, is_stations
from gridemos.errors import InputError
from gridemos.model.specification import Specification
from gridemos.predict.calibrate import fit, fit_and_predict
from gridemos.predict.prediction import predict
from gridemos.verification.verify import verify


def run_calibrate(given: flags.Given, console: Console) -> None:
    if "scores" not in given and given.keys() & {"keep", "score_thresholds"}:
        raise InputError("--keep and --score-thresholds shape the scores. Add --scores FILE.")
    outputs = Outputs(
        given, map(given.get, ("output", "coefficients")), tables=[given.get("scores")]
    )
    inputs = Inputs(given, console)
    forecast, observed = inputs.pair()
    options = inputs.options(flags.MODEL, forecast.data)
    outputs.protect(inputs.sources)
    with computing(given, console):
        console.progress("calibrating")
        coefficients, prediction = fit_and_predict(forecast.data, observed.data, **options)
        results = {given["output"]: prediction}
        if "coefficients" in given:
            results[given["coefficients"]] = coefficients
        if "scores" in given:
            results[given["scores"]] = verify(
                prediction,
                observed.data,
                thresholds=given.get("score_thresholds"),
                keep=given.get("keep", ()),
            )
        summary = _training_summary(coefficients, forecast, observed, given.get("runs"))
        summary.add_result(prediction)
        outputs.write_and_sum_up(results, summary, console)


def run_fit(given: flags.Given, console: Console) -> None:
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
        summary = _training_summary(coefficients, forecast, observed, read)
        outputs.write_and_sum_up({given["output"]: coefficients}, summary, console)


def _training_summary(
    coefficients: xr.Dataset, forecast: Cube, observed: Cube, runs: Any
) -> Summary:
    summary = Summary()
    summary.add_result(coefficients)
    read = runs_read(forecast.data, Specification.from_attrs(coefficients.attrs), runs)
    summary.add_members(forecast, read)
    summary.add_observations(observed, forecast.data, read)
    summary.add_stations(observed, forecast.data)
    return summary


def _serve_any_place(coefficients: xr.Dataset) -> bool:
    spec = Specification.from_attrs(coefficients.attrs)
    return spec.adaptive or spec.pooling in ("regional", "nearest")


def run_predict(given: flags.Given, console: Console) -> None:
    outputs, inputs = Outputs(given, [given["output"]]), Inputs(given, console)
    coefficients = inputs.result(given["coefficients"], "coefficients")
    forecast = inputs.forecast(given["forecast"])
    if "stations" in given:
        stations = inputs.raw_observations(given["stations"])
        if not is_grid(forecast.data) or is_grid(stations):
            raise InputError("--stations takes a forecast on a grid to observations at stations.")
        forecast = inputs.placed(forecast, stations)
    elif is_stations(coefficients) and not _serve_any_place(coefficients):
        forecast = inputs.placed(forecast, coefficients)
    if "heights" in given:
        if not Specification.from_attrs(coefficients.attrs).adaptive:
            raise InputError("Only coefficients from --preset auto use --heights. Leave it out.")
        forecast = inputs.with_heights(forecast, given["heights"])
    predictors = inputs.predictors(given.get("predictors", ()), forecast.data)
    outputs.protect(inputs.sources)
    with computing(given, console):
        console.progress("predicting")
        chosen = at_runs(forecast.data, given.get("runs"))
        prediction = predict(chosen, coefficients, predictors=predictors)
        summary = Summary()
        summary.add_result(prediction)
        summary.add_members(forecast, runs_read(forecast.data, None, given.get("runs")))
        outputs.write_and_sum_up({given["output"]: prediction}, summary, console)

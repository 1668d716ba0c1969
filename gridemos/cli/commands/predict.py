"""``gridemos predict``."""

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.inputs import Inputs, at_runs
from gridemos.cli.outputs import Outputs
from gridemos.cli.summary import Summary
from gridemos.cli.summary_counts import runs_read
from gridemos.cube.space.positions import is_grid, is_stations
from gridemos.errors import InputError
from gridemos.predict.prediction import predict

_SERVE_ANY_PLACE = ("regional", "nearest")


def run(given: flags.Given, console: Console) -> None:
    outputs, inputs = Outputs(given, [given["output"]]), Inputs(given, console)
    coefficients = inputs.result(given["coefficients"], "coefficients")
    forecast = inputs.forecast(given["forecast"])
    if "stations" in given:
        stations = inputs.raw_observations(given["stations"])
        if not is_grid(forecast.data) or is_grid(stations):
            raise InputError("--stations takes a forecast on a grid to observations at stations.")
        forecast = inputs.placed(forecast, stations)
    elif is_stations(coefficients) and coefficients.attrs["pooling"] not in _SERVE_ANY_PLACE:
        forecast = inputs.placed(forecast, coefficients)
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

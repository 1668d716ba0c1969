"""``gridemos calibrate``."""

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.commands.fit import training_summary
from gridemos.cli.console import Console
from gridemos.cli.inputs import Inputs
from gridemos.cli.outputs import Outputs
from gridemos.errors import InputError
from gridemos.predict.calibrate import fit_and_predict
from gridemos.verification.verify import verify


def run(given: flags.Given, console: Console) -> None:
    if "scores" not in given and given.keys() & {"keep", "score_thresholds"}:
        raise InputError("--keep and --score-thresholds shape the scores. Add --scores FILE.")
    outputs = Outputs(given, map(given.get, ("output", "coefficients", "scores")))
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
        summary = training_summary(coefficients, forecast, observed, given.get("runs"))
        summary.add_result(prediction)
        outputs.write_and_sum_up(results, summary, console)

"""``gridemos tune`` and ``study``."""

import os
import shlex
from collections.abc import Mapping
from typing import Any

import xarray as xr

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.inputs import Cube, Inputs
from gridemos.cli.outputs import Outputs, require_folder
from gridemos.cli.summary import Summary
from gridemos.command_words import as_words
from gridemos.errors import InputError
from gridemos.io.writing.paths import writable_path
from gridemos.report.figures import missing_matplotlib
from gridemos.report.page import write_report
from gridemos.report.recommendation import recommend
from gridemos.tuning.result import recorded_settings
from gridemos.tuning.study import study
from gridemos.tuning.tune import tune
from gridemos.verification.comparisons.table import caption, score_table

_MOST_PATHS_SHOWN = 3
_READING = (flags.FORECAST_READING, flags.OBSERVATION_READING, flags.PERIOD, flags.INTERPOLATION)


def run_tune(given: flags.Given, console: Console) -> None:
    outputs, inputs = Outputs(given, tables=[given.get("output")]), Inputs(given, console)
    with computing(given, console):
        forecast, observed, options = _open_archive(inputs, outputs)
        console.progress("tuning")
        tuning = tune(forecast.data, observed.data, progress=console.progress, **options)
        summary = Summary.of_held(forecast, observed)
        counts = outputs.write(dict.fromkeys(outputs.paths, tuning), summary.counts)
    console.result(
        f"Mean CRPS on {int(tuning['cases']):,} common cases, from the runs of "
        f"{tuning.attrs['selection_period']}:\n{_table(tuning)}\n\n"
        f"The lowest is {float(tuning['crps'].min()):.4f}, with\n"
        f"  {_calibrate_command(given, recorded_settings(tuning))}\n"
    )
    console.result(summary.text(counts, outputs.paths))


def _open_archive(inputs: Inputs, outputs: Outputs) -> tuple[Cube, Cube, dict[str, Any]]:
    forecast, observed = inputs.pair(hold=True)
    options = inputs.options(flags.TUNING, forecast.data)
    options |= inputs.options(flags.MODEL, forecast.data)
    outputs.protect(inputs.sources)
    return forecast, observed, options


def _calibrate_command(given: flags.Given, settings: Mapping[str, Any]) -> str:
    """The command that calibrates the same input with these settings."""

    def shown(option: str) -> list[str]:
        return given[option] if len(given[option]) <= _MOST_PATHS_SHOWN else [option.upper()]

    reading = [flag.option for group in _READING for flag in group.flags if flag.option in given]
    model = flags.MODEL.pick(given)
    if "window" not in settings:  # the auto preset won, without the flags of the tuned models
        model = {name: value for name, value in model.items() if name in settings}
    options = {**settings, **model, **{name: given[name] for name in reading}}
    words = ["gridemos", "calibrate", *shown("forecast"), "--obs", *shown("obs"), "-o", "pred.nc"]
    return shlex.join(words + as_words(options))


def _table(tuning: xr.Dataset) -> str:
    table = tuning["crps"].to_series().unstack("window")
    return table.to_string(float_format="{:.4f}".format, na_rep="-")


SCORES, REPORT = "study.nc", "report.html"


def run_study(given: flags.Given, console: Console) -> None:
    folder, overwrite = given["output"], given.get("overwrite", False)
    writable_path(folder)  # the report cannot go to a URL
    require_folder(folder, f"A study writes {REPORT} and {SCORES}: give -o a folder.")
    scores, report = (os.path.join(folder, name) for name in (SCORES, REPORT))
    outputs, inputs = Outputs(given, [scores]), Inputs(given, console)
    if os.path.isdir(report):
        raise InputError(f"{report} is a folder, and is never replaced. Choose another path.")
    if os.path.lexists(report) and not overwrite:
        raise InputError(f"{report} exists. Choose another folder, or replace it with --overwrite.")
    if no_figures := missing_matplotlib():
        console.note(no_figures)
    with computing(given, console):
        forecast, observed, options = _open_archive(inputs, outputs)
        console.progress("tuning")
        options |= flags.JUDGING.pick(given)
        result = study(forecast.data, observed.data, progress=console.progress, **options)
        summary = Summary.of_held(forecast, observed)
        counts = outputs.write({scores: result}, summary.counts)
    console.progress("drawing the report")
    command = _calibrate_command(given, recorded_settings(result))
    write_report(result, report, overwrite=overwrite, title=given.get("title"), command=command)
    table = score_table(result, differences=False).to_string()
    console.result(f"{table}\n{caption(result, differences=False)}\n")
    console.result(f"{recommend(result, command=command)}\n")
    console.result(summary.text(counts, [scores, report]))

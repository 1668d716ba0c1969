"""``gridemos tune``."""

import shlex
from collections.abc import Mapping
from typing import Any

import xarray as xr

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.inputs import Cube, Inputs
from gridemos.cli.outputs import Outputs
from gridemos.cli.summary import Summary
from gridemos.report.command_line import as_words
from gridemos.tuning.result import recorded_settings
from gridemos.tuning.tune import tune

_MOST_PATHS_SHOWN = 3
_READING = (flags.FORECAST_READING, flags.OBSERVATION_READING, flags.PERIOD, flags.INTERPOLATION)


def run(given: flags.Given, console: Console) -> None:
    outputs, inputs = Outputs(given, [given.get("output")]), Inputs(given, console)
    with computing(given, console):
        forecast, observed, options = open_archive(inputs, outputs)
        console.progress("tuning")
        tuning = tune(forecast.data, observed.data, progress=console.progress, **options)
        summary = Summary.of_held(forecast, observed)
        counts = outputs.write(dict.fromkeys(outputs.paths, tuning), summary.counts)
    console.result(
        f"Mean CRPS on {int(tuning['cases']):,} common cases, from the runs of "
        f"{tuning.attrs['selection_period']}:\n{_table(tuning)}\n\n"
        f"The lowest is {float(tuning['crps'].min()):.4f}, with\n"
        f"  {calibrate_command(given, recorded_settings(tuning))}\n"
    )
    console.result(summary.text(counts, outputs.paths))


def open_archive(inputs: Inputs, outputs: Outputs) -> tuple[Cube, Cube, dict[str, Any]]:
    forecast, observed = inputs.pair(hold=True)
    options = inputs.options(flags.TUNING, forecast.data)
    options |= inputs.options(flags.MODEL, forecast.data)
    outputs.protect(inputs.sources)
    return forecast, observed, options


def calibrate_command(given: flags.Given, settings: Mapping[str, Any]) -> str:
    """The command that calibrates the same input with these settings."""

    def shown(option: str) -> list[str]:
        return given[option] if len(given[option]) <= _MOST_PATHS_SHOWN else [option.upper()]

    reading = [flag.option for group in _READING for flag in group.flags if flag.option in given]
    options = {**settings, **flags.MODEL.pick(given), **{name: given[name] for name in reading}}
    words = ["gridemos", "calibrate", *shown("forecast"), "--obs", *shown("obs"), "-o", "pred.nc"]
    return shlex.join(words + as_words(options))


def _table(tuning: xr.Dataset) -> str:
    table = tuning["crps"].to_series().unstack("window")
    return table.to_string(float_format="{:.4f}".format, na_rep="-")

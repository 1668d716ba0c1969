"""``gridemos study``."""

import os

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.commands.tune import calibrate_command, open_archive
from gridemos.cli.console import Console
from gridemos.cli.inputs import Inputs
from gridemos.cli.outputs import Outputs, require_folder
from gridemos.cli.summary import Summary
from gridemos.errors import InputError
from gridemos.report.figures import missing_matplotlib
from gridemos.report.page import write_report
from gridemos.report.recommendation import recommend
from gridemos.tuning.result import recorded_settings
from gridemos.tuning.study import study
from gridemos.verification.table import caption, score_table

SCORES, REPORT = "study.nc", "report.html"


def run(given: flags.Given, console: Console) -> None:
    folder, overwrite = given["output"], given.get("overwrite", False)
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
        forecast, observed, options = open_archive(inputs, outputs)
        console.progress("tuning")
        options |= flags.JUDGING.pick(given)
        result = study(forecast.data, observed.data, progress=console.progress, **options)
        summary = Summary.of_held(forecast, observed)
        counts = outputs.write({scores: result}, summary.counts)
    console.progress("drawing the report")
    command = calibrate_command(given, recorded_settings(result))
    write_report(result, report, overwrite=overwrite, title=given.get("title"), command=command)
    table = score_table(result, differences=False).to_string()
    console.result(f"{table}\n{caption(result, differences=False)}\n")
    console.result(f"{recommend(result, command=command)}\n")
    console.result(summary.text(counts, [scores, report]))

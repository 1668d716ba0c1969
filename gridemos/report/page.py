"""A study as one self-contained HTML page."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import xarray as xr

from gridemos.cube.cf.metadata import quantity_of
from gridemos.errors import InputError, Option
from gridemos.io.writing.durable import write_whole
from gridemos.report import figures, markup
from gridemos.report import study_tables as tables
from gridemos.report.findings import findings, references
from gridemos.report.markup import element
from gridemos.report.recommendation import Recommendation, recommend
from gridemos.verification.comparisons.table import caption, score_table
from gridemos.verification.summaries.significance import MIN_DAYS


def write_report(
    study: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    title: str | None = None,
    command: str | None = None,
) -> None:
    """Write the recommendation, tables and figures of a study as one HTML file.

    Without matplotlib the page has its tables, and says how to get the figures.

    Parameters
    ----------
    study
        The result of ``study``, or that result read from a file.
    path
        A name that ends in ``.html``.
    overwrite
        Replace an existing file.
    title
        The heading. By default it names the quantity.
    command
        The command to recommend. By default it has placeholders for the paths.

    Examples
    --------
    >>> import tempfile, gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations(stations=4, days=60, leads=[24])
    >>> result = gridemos.study(fc, obs, models=["tn", "ln"], windows=[20, 30])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gridemos.write_report(result, f"{folder}/report.html")
    """
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise InputError(
            f"The report is one HTML file, and {target} is not. End its name in .html."
        )
    if target.exists() and not overwrite:
        raise InputError(
            f"{target} exists. Choose another name, or pass ", Option("overwrite", True), "."
        )
    verdict = recommend(study, command=command)
    page = _page(study.compute(), verdict, title)
    target.parent.mkdir(parents=True, exist_ok=True)
    write_whole(target, page.encode(errors="replace"))


def _page(study: xr.Dataset, verdict: Recommendation, title: str | None) -> str:
    winner, no_figures = study.attrs["recommended"], figures.missing_matplotlib()

    def drawn(draw: Callable[[xr.Dataset], list[str]]) -> list[str]:
        return [] if no_figures else draw(study)

    def by_forecast(frame: pd.DataFrame) -> str:
        return markup.table(frame, "Forecast", marked=winner)

    def folded(summary: str, table: str) -> str:
        return element("details", element("summary", summary), table, open=bool(no_figures))

    body = [
        _recommendation(verdict),
        *([element("p", no_figures, class_="caution")] if no_figures else []),
        *(_faults_and_scorecard(study, winner) if "crps_by_season" in study else []),
        element("h2", "Scores"),
        by_forecast(score_table(study, differences=False)),
        _note(
            f"{caption(study, differences=False)} Lower is better for CRPS, twCRPS, MAE and RMSE. "
            f"The number after twCRPS is its threshold. Climatology is "
            f"{study.attrs['climatology']}."
        ),
        element("h2", f"Differences from {winner}"),
        by_forecast(tables.differences(study)),
        _note(
            f"A positive difference is a higher CRPS than that of {winner}. Intervals come from a "
            f"Diebold-Mariano test on {int(study['days']):,} daily sums that allows for serial "
            "correlation. They are not widened for the number of comparisons."
        ),
        element("h2", "Training window and threshold"),
        _note(_tuning_cases(study)),
        *drawn(figures.tuning),
        folded("Mean CRPS of all settings, by window", markup.table(tables.tuning(study), "Model")),
        element("h2", "Calibration"),
        *drawn(figures.histograms),
        *drawn(figures.decomposition),
        by_forecast(tables.calibration(study)),
        _note(
            "The reliability index is 0 for a flat histogram. The Kolmogorov-Smirnov (KS) p-value "
            "takes the cases to be independent, so it is too small where they are correlated. "
            "A calibrated forecast has a spread equal to its RMSE, and miscalibration is a share "
            "of the CRPS. P(<0), where shown, is the probability given to negative values."
        ),
        element("h2", "High values"),
        *drawn(figures.high_values),
        folded(
            f"twCRPSS against {study['twcrpss_curve'].attrs['reference']} in percent, by threshold",
            by_forecast(tables.skill(study)),
        ),
    ]
    if "crps_by_lead" in study:
        body += [element("h2", "Leads"), *drawn(figures.by_lead)]
        body.append(folded("Mean CRPS by lead", markup.table(tables.by_lead(study), "Lead")))
    if "crps_by_location" in study and (maps := drawn(figures.by_location)):
        body += [element("h2", "Locations"), *maps]
    body.append(
        _note(
            "Made by gridemos, after Baran and Lerch, “Log-normal distribution based EMOS models "
            "for probabilistic wind speed forecasting”."
        )
    )
    return markup.document(title or f"Calibration study: {quantity_of(study).label}", *body)


def _recommendation(verdict: Recommendation) -> str:
    return element(
        "section",
        element("h2", f"Recommendation: {verdict.headline[0].lower()}{verdict.headline[1:-1]}"),
        *map(_code, (verdict.call, verdict.command)),
        element("ul", *(element("li", finding) for finding in verdict.findings)),
        *(element("p", caution, class_="caution") for caution in verdict.cautions),
        id="recommendation",
    )


def _faults_and_scorecard(study: xr.Dataset, winner: str) -> list[str]:
    cards = [
        element(
            "div",
            element("h3", f"Against {words}"),
            markup.table(tables.scorecard(study, name), "Lead"),
        )
        for name, words in references(study).items()
    ]
    level = study["crps_difference_lower"].attrs["confidence"]
    return [
        element("h2", f"Where {winner} is still off"),
        element("ul", *(element("li", finding) for finding in findings(study)), id="findings"),
        element("h2", "Scorecard"),
        _note(
            f"The CRPS skill of {winner} in percent, by lead and by the season of the valid time "
            f"(DJF is December to February). {markup.BETTER_MARK} is better and "
            f"{markup.WORSE_MARK} worse at {level:.0%} confidence. An unmarked difference may be "
            "chance."
        ),
        element("div", *cards, class_="beside", id="scorecard"),
        _note(f"A cell is blank where its cases come from under {MIN_DAYS} days."),
    ]


def _note(text: str) -> str:
    return element("p", text, class_="note")


def _tuning_cases(study: xr.Dataset) -> str:
    every = int(study.attrs["selection_every"])
    days = f"one day in {every} of " if every > 1 else ""
    return (
        f"All settings were scored out of sample on the same {int(study['tuning_cases']):,} cases, "
        f"from {days}the runs of {study.attrs['selection_period']}."
    )


def _code(line: str) -> str:
    """A line of code that wraps between flags, and not at their dashes or before their values."""
    parts = [element("span", part).rstrip() for part in re.split(r" (?=-\D)", line)]
    return element("pre", markup.Html(" ".join(parts)))

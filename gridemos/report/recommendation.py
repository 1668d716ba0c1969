"""What a study recommends, in words and as the call and the command to run."""

import json
import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gridemos.command_words import as_words
from gridemos.errors import InputError, as_python
from gridemos.tuning.result import ARRAY_OPTION, recorded_settings
from gridemos.tuning.study import RAW
from gridemos.verification.cautions import cautions as score_cautions
from gridemos.verification.comparisons.table import decimals, number
from gridemos.verification.summaries.significance import MIN_DAYS

BETTER, WORSE, ALIKE, UNTESTED = "better", "worse", "not distinguishable", "not tested"


@dataclass(frozen=True)
class Recommendation:
    """A study's verdict as plain text."""

    headline: str
    call: str
    command: str
    findings: list[str]
    #: Reasons to doubt the verdict.
    cautions: list[str]

    def __str__(self) -> str:
        lines = [self.headline, f"  {self.call}", f"  {self.command}"]
        return "\n".join([*lines, *self.findings, *self.cautions])


def recommend(study: xr.Dataset, *, command: str | None = None) -> Recommendation:
    """The verdict of ``study``. A ``command`` is shown in place of one with placeholders."""
    if not isinstance(study, xr.Dataset) or "recommended" not in study.attrs:
        raise InputError(
            "A report is drawn from the result of gridemos.study, with its attributes."
        )
    settings, winner = recorded_settings(study), study.attrs["recommended"]
    unit = "run" if settings.get("window_unit") == "runs" else "day"
    headline = "Use the auto preset"
    if "window" in settings:
        headline = f"Use {winner} with a {settings['window']}-{unit} window"
    if settings.get("threshold") is not None:
        headline += f", switching at {with_units(study, format(settings['threshold'], 'g'))}"
    arguments = "".join(f", {name}={_python(value)}" for name, value in settings.items())
    words = ["gridemos", "calibrate", "FORECAST", "--obs", "OBS", "-o", "OUT"]
    words += as_words(settings)
    findings, cautions = _verdicts(study, winner)
    findings += _selection_scores(study)
    periods = _periods(study)
    (findings if study.attrs["selection_apart"] else cautions).append(periods)
    cautions += [*map(as_python, score_cautions(study)), *_tuning_cautions(study, settings)]
    call = f"forecast.emos.calibrate(observations{arguments})"
    return Recommendation(f"{headline}.", call, command or shlex.join(words), findings, cautions)


def _python(value: Any) -> str:
    if isinstance(value, str):
        return "..." if value == ARRAY_OPTION else json.dumps(value, ensure_ascii=False)
    return repr(value)


def with_units(study: xr.Dataset, text: str) -> str:
    """A number with the units of the scores."""
    return f"{text} {study['crps'].attrs.get('units', '')}".strip()


def standings(study: xr.Dataset) -> dict[str, str]:
    """How each other forecast stands to the recommended one, by their difference's interval."""
    found = {}
    for name in study["forecast"].values.tolist():
        lower, upper = (
            float(study[f"crps_difference_{end}"].sel(forecast=name)) for end in ("lower", "upper")
        )
        if name != study.attrs["recommended"]:
            found[name] = (
                UNTESTED
                if np.isnan(lower)
                else WORSE
                if lower > 0
                else BETTER
                if upper < 0
                else ALIKE
            )
    return found


def _verdicts(study: xr.Dataset, winner: str) -> tuple[list[str], list[str]]:
    crps, standing = study["crps"].to_series(), standings(study)
    is_ensemble = study["members"].to_series() > 0
    gains = [
        f"{abs(change):.1%} {'below' if change <= 0 else 'above'} that of the {name.lower()}"
        for name, change in (crps[winner] / crps[is_ensemble & (crps > 0)] - 1).items()
    ]
    score = with_units(study, number(crps[winner], decimals(crps.to_numpy())))
    findings = [
        f"Over {int(study['cases']):,} cases its mean CRPS is {score}"
        + (f", {joined(gains)}." if gains else ".")
    ]
    cautions = []
    if crps[winner] > crps.get(RAW, np.inf):
        cautions.append(
            "Calibration did not improve on the raw ensemble here. Try a longer archive, or other "
            "pooling, before you use it."
        )

    def named(kind: str) -> list[str]:
        return [name for name in standing if standing[name] == kind]

    level = f"{100 * study['crps_difference_lower'].attrs['confidence']:g}%"
    if named(UNTESTED):
        cautions.append(
            f"With {int(study['days'])} days to verify on, nothing can be said of whether it is "
            f"distinguishable from the others. That takes at least {MIN_DAYS}."
        )
    if named(WORSE):
        findings.append(f"At {level} confidence it is better than {joined(named(WORSE))}.")
    if named(ALIKE):
        findings.append(
            f"At {level} confidence it is not distinguishable from {joined(named(ALIKE))}."
        )
    if named(BETTER):
        cautions.append(
            f"It won the tuning, but on the verification runs {joined(named(BETTER))} did better, "
            f"at {level} confidence."
        )
    return findings, cautions


def _selection_scores(study: xr.Dataset) -> list[str]:
    """The scores that decided between the auto preset and the best tuned model."""
    if "selection_crps" not in study or study["selection_crps"].count() < 2:
        return []
    crps = study["selection_crps"].to_series().dropna().sort_values()
    places = decimals(crps.to_numpy())
    scores = [f"{with_units(study, number(v, places))} for {name}" for name, v in crps.items()]
    return [f"On the selection runs the mean CRPS was {joined(scores)}."]


def _periods(study: xr.Dataset) -> str:
    chosen, judged = study.attrs["selection_period"], study.attrs["verification_period"]
    if study.attrs["selection_apart"]:
        return (
            f"Selection and verification were apart: the settings were chosen on the runs of "
            f"{chosen}, and verified on those of {judged}."
        )
    both = "verified on the same runs" if chosen == judged else f"verified on those of {judged}"
    return (
        f"Selection and verification were not apart: the settings were chosen on the runs of "
        f"{chosen}, and {both}. Each forecast is still out of sample, but the winner's scores "
        "are flattered."
    )


def _tuning_cautions(study: xr.Dataset, settings: dict[str, Any]) -> list[str]:
    cautions, windows = [], study["tuning_window"].values
    could_be_longer = windows.size > 1 and windows.max() < 0.8 * study.attrs["selection_days"]
    if could_be_longer and settings.get("window") == windows.max():
        cautions.append(
            "The best window is the longest that was tried. A longer one may do better."
        )
    if settings.get("threshold") is not None and "tuning_threshold" in study.dims:
        tried = study["tuning_threshold"].values
        end = {tried.min(): "lowest", tried.max(): "highest"}.get(settings["threshold"])
        if end and tried.size > 2:
            cautions.append(
                f"The best threshold is the {end} that was tried. One beyond it may do better."
            )
    failing = study.get("tuning_losses_matter", xr.DataArray(0)) > 0
    if failing.any():
        cautions.append(
            "Some settings lost hard cases, and would have decided the choice by that. They were "
            "left out, and the table of all settings shows them as dashes."
        )
    if (study["tuning_crps"].isnull() & ~failing).any():
        cautions.append(
            "Some settings could forecast too few cases and were left out. The table of all "
            "settings shows them as dashes."
        )
    if ARRAY_OPTION in settings.values():
        cautions.append("In place of the dots, give what the study was given.")
    return cautions


def joined(items: list[str]) -> str:
    """A list as a sentence gives it."""
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))

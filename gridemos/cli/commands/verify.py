"""``gridemos verify``."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.failures import NoResultError
from gridemos.cli.fields import split_named
from gridemos.cli.inputs import MEMBERS, Cube, Inputs, stored_kind
from gridemos.cli.outputs import Outputs
from gridemos.cli.summary import Summary
from gridemos.cube.time.instants import format_duration
from gridemos.errors import InputError, Option
from gridemos.verification.comparisons.compare import compare
from gridemos.verification.comparisons.table import (
    JOINT_SCORES,
    caption,
    score_table,
    threshold_labels,
    what_was_left_out,
)
from gridemos.verification.verify import verify

_RAW = "raw"
_MOST_ROWS = 200
_COLUMNS = {
    "crps": "CRPS",
    "mae": "MAE",
    "rmse": "RMSE",
    "bias": "Bias",
    "spread_skill_ratio": "Spread/RMSE",
    "coverage": "Coverage",
    "width": "Width",
    "reliability_index": "Reliability index",
    **JOINT_SCORES,
    "cases": "Cases",
}


def run_verify(given: flags.Given, console: Console) -> None:
    outputs, inputs = Outputs(given, tables=[given.get("output")]), Inputs(given, console)
    named = _by_name(given["forecast"])
    comparing = flags.COMPARING.pick(given)
    if comparing and len(named) == 1:
        raise InputError(
            Option(next(iter(comparing))), " is for comparing. Give several forecasts."
        )
    observed = inputs.observations(given["obs"])
    opened = {name: _open(paths, inputs, observed) for name, paths in named.items()}
    forecasts = {
        name: each.data if isinstance(each, Cube) else each for name, each in opened.items()
    }
    first = next(iter(forecasts.values()))
    observed = inputs.placed(observed, first, "observations")
    options = inputs.options(flags.SCORING, first)
    outputs.protect(inputs.sources)
    with computing(given, console):
        console.progress("verifying")
        if len(forecasts) == 1:
            scores = verify(first, observed.data, **options)
        else:
            comparing.setdefault("reference", _RAW if _RAW in forecasts else None)
            scores = compare(forecasts, observed.data, **options, **comparing)
        rows = scores["crps"].size
        if rows > _MOST_ROWS and not outputs.paths:
            raise InputError(f"--keep leaves {rows:,} rows, too many to print. Add -o FILE.")
        summary = Summary()
        for ensemble in (each for each in opened.values() if isinstance(each, Cube)):
            summary.add_members(ensemble)
        summary.add_observations(observed, first)
        summary.add_stations(observed, first)
        if rows <= _MOST_ROWS:
            scores, summary.counts = _computed(scores, summary.counts)
            _require_cases(scores["cases"].sum())
        also = [scores["cases"].sum().data, summary.counts]
        cases, counts = outputs.write(dict.fromkeys(outputs.paths, scores), also)
    _require_cases(cases)
    if rows <= _MOST_ROWS:
        table = score_table(scores) if len(forecasts) > 1 else _table_of_one(scores, *forecasts)
        console.result(f"{table.rename(index=_label).to_string()}\n{_caption(scores)}\n")
    console.result(summary.text(counts, outputs.paths))


def _computed(scores: xr.Dataset, counts: dict[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """Compute both in one pass, as one Dataset: ``dask.compute`` can lose a Dataset's keys."""
    carried = {f"_{name}": (f"_{name}_part", count) for name, count in counts.items()}
    both = scores.assign(carried).compute()
    return both.drop_vars(carried), {name: both[f"_{name}"].values for name in counts}


def _require_cases(cases: Any) -> None:
    if not cases:
        raise NoResultError(
            "No case has an observation and a value in every forecast. gridemos inspect FORECAST "
            "--obs OBS shows how many pair up."
        )


def _by_name(words: list[str]) -> dict[str, list[str]]:
    split = [split_named(word) for word in words]
    results = [path for name, path in split if name is None and stored_kind(path)]
    stems = [Path(path).stem for path in results]
    taken = {_RAW, *(name for name, _ in split)}
    named: dict[str, list[str]] = {}
    for name, path in split:
        if name is None and path in results:
            stem = Path(path).stem
            name = stem if stems.count(stem) == 1 and stem not in taken else path
        named.setdefault(name or _RAW, []).append(path)
    return named


def _open(paths: list[str], inputs: Inputs, observed: Cube) -> Cube | xr.Dataset:
    if stored_kind(paths[0]) in (None, MEMBERS):
        return inputs.placed(inputs.forecast(paths), observed.data)
    if len(paths) > 1:
        raise InputError(f"A prediction is one file or store, and {', '.join(paths)} share a name.")
    return inputs.result(paths[0], "prediction")


def _table_of_one(scores: xr.Dataset, name: str) -> pd.DataFrame:
    columns = {title: scores[score] for score, title in _COLUMNS.items() if score in scores}
    for at, label in enumerate(threshold_labels(scores["threshold"])):
        columns[f"twCRPS {label}"] = scores["twcrps"].isel({scores["threshold"].dims[0]: at})
    if scores["crps"].ndim:
        table = pd.DataFrame({title: values.to_series() for title, values in columns.items()})
    else:
        table = pd.DataFrame({title: values.item() for title, values in columns.items()}, [name])
    return table.round(4)


def _label(value: Any) -> Any:
    return format_duration(value.to_timedelta64()) if isinstance(value, pd.Timedelta) else value


def _caption(scores: xr.Dataset) -> str:
    if "crpss" in scores:
        return caption(scores)
    units, nominal = scores["crps"].attrs.get("units"), scores["coverage"].attrs["nominal_coverage"]
    text = f"Coverage and width are those of the central {nominal:.2%} interval."
    return "\n".join(
        [f"Scores are in {units}. {text}" if units else text, *what_was_left_out(scores)]
    )

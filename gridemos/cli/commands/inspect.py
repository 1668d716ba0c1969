"""``gridemos inspect``."""

from collections.abc import Iterator

import dask
import numpy as np
import xarray as xr

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.inputs import MEMBERS, Inputs, stored_kind
from gridemos.cli.summary import Row, Summary, as_lines
from gridemos.command_words import as_flags
from gridemos.cube.axes import find_axes
from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.time.instants import STANDARD_CALENDAR, format_duration, format_span
from gridemos.errors import InputError
from gridemos.io.inspection import account
from gridemos.io.results import open_result


def run_inspect(given: flags.Given, console: Console) -> None:
    paths, read_values = given["file"], not given.get("labels_only")
    observed = Inputs(given, console).raw_observations(given["obs"]) if "obs" in given else None
    with computing(given, console):
        console.progress("inspecting")
        if len(paths) == 1 and stored_kind(paths[0]) not in (None, MEMBERS):
            if observed is not None:
                raise InputError(
                    f"{paths[0]} is a result. Leave out --obs, or score it with gridemos verify."
                )
            console.result(_describe_result(open_result(paths[0]), read_values))
            return
        options = flags.FORECAST_READING.pick(given)
        text = account(paths, observed, read_values=read_values, **options)
    console.result(as_flags(text, console.options))


def _describe_result(result: xr.Dataset, read_values: bool) -> str:
    kind = result.attrs.get("gridemos_kind") or result.attrs["gridemos_product"]
    result = fold_bounds(result)
    sizes = ", ".join(f"{dim} {size}" for dim, size in result.sizes.items())
    rows = [("kind", kind), ("dimensions", sizes), ("variables", ", ".join(map(str, result)))]
    if kind in ("coefficients", "prediction"):
        rows += _time_rows(result)
    if not read_values or kind not in ("coefficients", "prediction"):
        return as_lines(rows)
    summary = Summary()
    summary.add_result(result)
    return f"{as_lines(rows)}\n{summary.text(*dask.compute(summary.counts))}"


def _time_rows(result: xr.Dataset) -> Iterator[Row]:
    axes = find_axes(result)
    if axes.calendar == STANDARD_CALENDAR and axes.timed:
        times = axes.valid_time if axes.lead_assumed else axes.issue_time
        yield "valid" if axes.lead_assumed else "issued", f"{format_span(times)} UTC"
    if not axes.lead_assumed and not np.isnat(axes.leads).any():
        ends = (format_duration(end) for end in (axes.leads.min(), axes.leads.max()))
        yield "leads", " to ".join(dict.fromkeys(ends))

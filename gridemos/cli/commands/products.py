"""``gridemos products``."""

import os
from typing import Any

import xarray as xr

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.inputs import MEMBERS, PRODUCTS, Inputs, at_runs
from gridemos.cli.outputs import Outputs, require_folder
from gridemos.cli.summary import Summary
from gridemos.errors import InputError, Option
from gridemos.forecast import products

_ENSEMBLES = {"members", "sample"}
_DEFAULT = {"quantile": [0.1, 0.5, 0.9]}


def run_products(given: flags.Given, console: Console) -> None:
    wanted = flags.PRODUCTS.without("seed").pick(given) or dict(_DEFAULT)
    output = given["output"]
    one_file = output.rstrip("/").lower().endswith((".nc", ".nc4", ".zarr", ".csv", ".parquet"))
    if not one_file:
        require_folder(output, "End the name of one file in .nc, .zarr, .csv or .parquet.")
    if one_file and "format" in given:
        raise InputError(f"--format is for a folder of files, and the name {output} says its own.")
    if one_file and wanted.keys() >= _ENSEMBLES:
        raise InputError("--members and --sample are two ensembles. Give -o a folder.")
    paths = {name: os.path.join(output, f"{name}.{given.get('format', 'nc')}") for name in wanted}
    outputs = Outputs(given, tables=[output] if one_file else paths.values())
    inputs = Inputs(given, console)
    prediction = at_runs(inputs.result(given["prediction"], "prediction"), given.get("runs"))
    if given.get("status") and "status" not in prediction:
        raise InputError(f"{given['prediction']} has no status. Leave out ", Option("status"), ".")
    if "members" in wanted:
        wanted["members"] = inputs.placed(inputs.forecast(wanted["members"]), prediction).data
    outputs.protect(inputs.sources)
    with computing(given, console):
        console.progress("making products")
        made = {
            name: _make(name, prediction, value, given.get("seed", 0))
            for name, value in wanted.items()
        }
        summary = Summary()
        summary.add_result(prediction)
        files = {output: made} if one_file else {paths[name]: {name: made[name]} for name in made}
        results = {path: _together(parts) for path, parts in files.items()}
        if given.get("status"):
            results = {path: _with_status(each, prediction) for path, each in results.items()}
        outputs.write_and_sum_up(results, summary, console)


def _make(name: str, prediction: xr.Dataset, value: Any, seed: int) -> xr.DataArray:
    arguments = () if value is True else (value,)
    options = {"seed": seed} if name in _ENSEMBLES else {}
    return getattr(products, name)(prediction, *arguments, **options)


def _with_status(made: xr.Dataset, prediction: xr.Dataset) -> xr.Dataset:
    """As a coordinate, so that a file of members still holds one variable to read."""
    status = prediction["status"].reset_coords(drop=True)
    if not set(status.dims) <= set(made.dims):
        raise InputError("The members are laid out otherwise than the status. Leave it out.")
    return made.assign_coords(status=status.reindex_like(made).variable)


def _together(made: dict[str, xr.DataArray]) -> xr.Dataset:
    try:
        merged = xr.merge(made.values(), join="exact", compat="override", combine_attrs="override")
    except ValueError as error:
        raise InputError(
            "The members cover other cases than the prediction, so they cannot share its file. "
            "Give -o a folder."
        ) from error
    kind = PRODUCTS if made.keys().isdisjoint(_ENSEMBLES) else MEMBERS
    merged.attrs = {"title": "Calibrated forecast products", "gridemos_product": kind}
    return merged

"""Write results as CF NetCDF, Zarr or a table: all or nothing, on one Dask graph."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from gridemos.errors import InputError
from gridemos.io.writing.durable import naming_output
from gridemos.io.writing.graph import write_arrays
from gridemos.io.writing.output import Output, check_resumable, state_of
from gridemos.io.writing.paths import (
    Inputs,
    PathLike,
    check_target,
    expand,
    format_of,
    recorded_sources,
    require_path,
)


def write(
    obj: xr.Dataset | xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    inputs: Inputs = (),
) -> None:
    """Write a result with CF metadata. No reader ever finds a part of it at the path.

    Lazy data is computed and stored a block at a time, on the active Dask client if there is one.

    Parameters
    ----------
    obj
        Coefficients, a prediction, a product, scores, or any other Dataset or DataArray.
    path
        A path or an fsspec URL that ends in ``.nc`` or ``.zarr``. One that ends in ``.csv`` or
        ``.parquet`` gets a table, which `open_result` does not read.
    overwrite
        Replace existing output. An input, or a folder that is not a Zarr store, is never replaced.
    resume
        Keep the blocks that an interrupted attempt finished, if it was the same job on the
        same input files.
    inputs
        The files, folders or globs that ``obj`` is computed from, where its encoding does not say.

    Examples
    --------
    >>> import tempfile, gridemos
    >>> forecast, observations = gridemos.datasets.synthetic_stations(stations=2, days=20)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gridemos.write(forecast.emos.calibrate(observations), f"{folder}/pred.zarr")
    ...     gridemos.open_result(f"{folder}/pred.zarr").attrs["model"]
    'tn'
    """
    write_many(
        {require_path(path, "write(result, path)"): obj},
        overwrite=overwrite,
        resume=resume,
        inputs=inputs,
    )


def write_many(
    outputs: Mapping[Any, xr.Dataset | xr.DataArray],
    *,
    also: Any = None,
    check: Callable[[Any], None] | None = None,
    inputs: Inputs = (),
    overwrite: bool = False,
    resume: bool = False,
) -> Any:
    """Write several results in one pass over their input.

    No path changes until every output is complete.

    Parameters
    ----------
    outputs
        What to write, by path.
    also
        Lazy objects, alone or in lists and dicts, to compute in the same pass.
    check
        Called with the computed ``also``. If it raises, no path changes.
    inputs, overwrite, resume
        As for `write`.

    Returns
    -------
    object
        ``also``, computed.

    Examples
    --------
    >>> import tempfile, gridemos
    >>> forecast, _ = gridemos.datasets.synthetic_stations(stations=2, days=3, members=5)
    >>> forecast = forecast.chunk()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     outputs = {f"{folder}/mean.nc": forecast.emos.mean(), f"{folder}/all.zarr": forecast}
    ...     int(write_many(outputs, also=(forecast < 0).sum()))
    0
    """
    labelled = [obj for obj in outputs.values() if isinstance(obj, xr.Dataset | xr.DataArray)]
    sources = expand([*expand(inputs), *(s for obj in labelled for s in recorded_sources(obj))])
    targets = [check_target(path, overwrite, sources) for path in outputs]
    _require_apart(targets)
    prepared = [
        Output(obj, target, format_of(path))
        for (path, obj), target in zip(outputs.items(), targets, strict=True)
    ]
    if resume:
        for output in prepared:
            check_resumable(output.variables, sources)
    with naming_output(", ".join(map(str, targets))), ExitStack() as locks:
        for output in prepared:
            locks.enter_context(output.staging.locked())
        for path in outputs:  # another writer may have finished since the first look
            check_target(path, overwrite, sources)
        return _write_locked(prepared, also, check, sources, resume)


def _require_apart(targets: list[Path | str]) -> None:
    for position, target in enumerate(targets):
        for other in targets[:position]:
            if Path(target).is_relative_to(other) or Path(other).is_relative_to(target):
                raise InputError(
                    f"The outputs {other} and {target} overlap. Give each a path of its own."
                )


def _write_locked(
    outputs: list[Output],
    also: Any,
    check: Callable[[Any], None] | None,
    sources: list[str],
    resume: bool,
) -> Any:
    state = state_of(sources)
    writes = [item for output in outputs for item in output.begin(state, resume=resume)]
    try:
        computed = write_arrays(writes, also)
        if check is not None:
            check(computed)
        for output in outputs:
            output.assemble()
        for output in outputs:
            output.staging.place(output.finished)
    except BaseException as error:
        for output in outputs:
            output.abandon(keep_chunks=resume or not isinstance(error, Exception))
        raise
    for output in outputs:
        output.staging.clear()
    for output in outputs:
        output.staging.clear(receipt=True)
    return computed

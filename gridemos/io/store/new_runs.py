"""Which runs of a forecast are new to a store, and which of them get a prediction."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.axes import Axes, member_dim
from gridemos.cube.indexing import as_indexer
from gridemos.cube.time.instants import DAY, format_span, positions_in
from gridemos.errors import Either, InputError, warn
from gridemos.fit.member_statistics import member_statistics
from gridemos.fit.windows import schedule_for, select_runs
from gridemos.io.store import retention
from gridemos.io.store.contents import PREDICTIONS, STATISTICS, Contents
from gridemos.io.store.rows import row_times
from gridemos.io.store.stored_model import StoredModel, stored_statistics


def _no_times() -> np.ndarray:
    return np.empty(0, "M8[ns]")


@dataclass(frozen=True, eq=False)
class NewRuns:
    """The runs of one update. Each is named by its key: as a rule, its issue time."""

    #: The runs that the store has not seen, and their statistics.
    keys: np.ndarray = field(default_factory=_no_times)
    statistics: xr.Variable | None = None
    #: The runs to calibrate now, and those whose predictions `update` returns.
    due: np.ndarray = field(default_factory=_no_times)
    returned: np.ndarray = field(default_factory=_no_times)
    ensemble_size: int = 0


def find_new_runs(
    contents: Contents, model: StoredModel, forecast: xr.DataArray, axes: Axes, runs: Any
) -> NewRuns:
    """Sort a forecast's runs into new and known ones. Known ones are read only if none is new."""
    size = forecast.sizes[member_dim(forecast)]
    schedule_for(axes, model.spec, np.arange(1))  # refuses a forecast without times
    keys, known = model.template.keys_of(axes), row_times(contents, STATISTICS)
    new = ~np.isin(keys, known)
    wanted = np.isin(np.arange(keys.size), select_runs(forecast, axes, runs))
    if not new.any():
        _require_unchanged(contents, model, forecast, axes, keys, known)
        issued = wanted & np.isin(keys, row_times(contents, PREDICTIONS))
        if not issued.any():
            warn(f"The store took the runs {format_span(keys[wanted])} for training only.")
        return NewRuns(returned=keys[issued], ensemble_size=size)
    late = (
        new & wanted & (keys < retention.present(known) - retention.GRACE if known.size else False)
    )
    if late.any():
        warn(
            f"No prediction is made for {late.sum()} run(s), {format_span(keys[late])}: they came "
            f"more than {retention.GRACE // DAY} days after newer ones, when their own window may "
            "have been pruned. They train later fits that reach back to them."
        )
    due = keys[new & wanted & ~late]
    positions = np.flatnonzero(new)[np.argsort(keys[new])]
    statistics = _statistics(model, forecast, axes, positions, first=not known.size)
    return NewRuns(keys[positions], statistics, due, due, size)


def _statistics(
    model: StoredModel,
    forecast: xr.DataArray,
    axes: Axes,
    positions: np.ndarray,
    *,
    first: bool = False,
) -> xr.Variable:
    if axes.run is not None:
        forecast = forecast.isel({axes.run: as_indexer(positions)})
    statistics = member_statistics(
        forecast if first else model.template.match(forecast, axes), model.spec
    )
    return model.template.arrange(statistics).astype(model.dtype, copy=False)


def _require_unchanged(
    contents: Contents,
    model: StoredModel,
    forecast: xr.DataArray,
    axes: Axes,
    keys: np.ndarray,
    known: np.ndarray,
) -> None:
    rows = positions_in(known, keys)
    positions = np.flatnonzero(np.isin(rows, contents.kept(STATISTICS)))
    if not positions.size:
        return
    given = _statistics(model, forecast, axes, positions)
    stored = stored_statistics(contents, rows[positions])
    # Members in another order, or in other units, differ by rounding.
    same = given.copy(data=np.isclose(given.data, stored.data, 1e-4, 1e-6, equal_nan=True))
    unchanged = same.all([dim for dim in same.dims if dim != model.template.run]).values
    if not unchanged.all():
        raise InputError(
            f"The store already holds the run {format_span(keys[positions[~unchanged]])}, with "
            "other values, and an issued forecast is never rewritten. Leave the run out; ",
            Either("predict()", "gridemos predict"),
            " calibrates it with the store's coefficients without storing it.",
        )

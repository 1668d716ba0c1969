"""The daily cycle: one run in, one calibrated forecast out, and the window kept in a store."""

import os
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr

from gridemos.cube.description import Description, description_of
from gridemos.cube.time.instants import positions_in
from gridemos.cube.time.running_totals import checked_for_running_totals
from gridemos.errors import Either, InputError
from gridemos.io.store.contents import PREDICTIONS, STATISTICS, Contents, open_table, row_times
from gridemos.io.store.cycle import NewRuns, apply_update, find_new_runs
from gridemos.io.store.joining import join
from gridemos.io.store.stored_model import StoredModel, waiting_for_reports
from gridemos.io.store.transaction import Transaction, transact
from gridemos.io.writing.paths import PathLike, is_url, local_path, require_path
from gridemos.model.options import FitOptions


def update(
    store: PathLike,
    forecast: xr.DataArray | None,
    observations: xr.DataArray | None = None,
    *,
    wait: float = 3600.0,
    **options: Unpack[FitOptions],
) -> xr.Dataset:
    """Add new runs and observations to a store, and calibrate the runs on its window.

    The store keeps the member statistics and observations that later windows need, and every
    coefficient and prediction; `open_result` opens those. An update happens whole or not at all,
    and repeating one changes nothing.

    Parameters
    ----------
    store
        A local folder. The first update makes it.
    forecast
        Today's run or runs, or an archive to start from. None to add observations alone.
        Stations and leads that the store lacks join it, with their history missing.
    observations
        The newest ones. They may overlap those given before: late ones fill in, and corrected
        ones replace, for all later fits.
    wait
        The most seconds to wait for another update of this store to end.
    **options
        Those of ``fit``. The first update fixes them; later they may be left out, and are
        refused if they differ. ``runs`` limits which of the runs given get a prediction.

    Returns
    -------
    xarray.Dataset
        The prediction of the new runs. On a repeat it is the one that was issued, and without a
        forecast it has no runs. It is read lazily from the store if ``forecast`` is lazy.

    Examples
    --------
    >>> import tempfile, gridemos
    >>> forecast, observations = gridemos.datasets.synthetic_stations(stations=2, days=21)
    >>> with tempfile.TemporaryDirectory() as store:
    ...     _ = gridemos.update(store, forecast[:20], observations, window=15)
    ...     today = gridemos.update(store, forecast[20], observations)
    >>> dict(today.sizes)
    {'forecast_period': 2, 'station': 2}
    """
    require_path(store, "update(store, forecast, observations)")
    if not isinstance(forecast, xr.DataArray | None):
        raise InputError(
            f"The forecast is a {type(forecast).__name__}. Pass a DataArray, such as "
            "gridemos.open_forecast gives."
        )
    root = store_path(store)
    if forecast is not None:
        forecast = checked_for_running_totals(forecast, observations)
    given = None if forecast is None else description_of(forecast)

    def work(change: Transaction) -> NewRuns:
        contents = change.contents
        asked = waiting_for_reports(contents, observations, options)
        if forecast is None or given is None:
            if STATISTICS not in contents:
                raise InputError(f"There is no store at {root} yet. Start it with a forecast.")
            model, new_runs = StoredModel.read(contents, None, asked), NewRuns()
        else:
            if STATISTICS in contents:
                model = StoredModel.read(contents, given, asked)
                if join(change, model, given, asked):
                    model = StoredModel.read(contents, given, asked)
            else:
                model = StoredModel.start(forecast, given.axes, asked)
            new_runs = find_new_runs(contents, model, forecast, given.axes, options.get("runs"))
        apply_update(change, model, new_runs, observations)
        return new_runs

    return _stored_prediction(root, given, transact(root, work, wait=wait))


def store_path(store: PathLike) -> Path:
    """The absolute path of a daily store, which cannot be on a URL."""
    if is_url(store):
        raise InputError(
            f"A daily store cannot be at {os.fspath(store)}: its updates need a file system that "
            "renames in one step. Keep the store on a local or mounted path, and write each "
            "day's prediction to the URL with ",
            Either("gridemos.write", "-o"),
            ".",
        )
    return local_path(store)


def _stored_prediction(root: Path, given: Description | None, new_runs: NewRuns) -> xr.Dataset:
    contents = Contents.read(root)
    rows = positions_in(row_times(contents, PREDICTIONS), np.sort(new_runs.returned))
    run = contents.row_dimension(PREDICTIONS)
    if given is None or not rows.size:
        return open_table(contents, PREDICTIONS, np.arange(1)).isel({run: slice(0)}).load()
    prediction = open_table(contents, PREDICTIONS, rows)
    prediction.attrs["ensemble_size"] = new_runs.ensemble_size
    prediction.encoding["source"] = str(root)
    if given.axes.run is None:
        prediction = prediction.isel({run: 0})
    return prediction if given.chunks else prediction.load()

"""``gridemos update``."""

from pathlib import Path

import numpy as np
import xarray as xr

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.inputs import Cube, Inputs
from gridemos.cli.outputs import Outputs
from gridemos.cli.summary import Summary, as_lines
from gridemos.cube.cf.names import Labelled
from gridemos.cube.space.positions import is_grid, space_of
from gridemos.cube.space.station_matching import new_stations, stations_of
from gridemos.errors import InputError
from gridemos.io.results import open_result
from gridemos.io.store.contents import PREDICTIONS, Contents, is_store
from gridemos.io.update import store_path, update
from gridemos.io.writing.paths import is_url, local_path


def run_update(given: flags.Given, console: Console) -> None:
    store = given["store"]
    root = store_path(store)
    if root.is_file() or not given.keys() & {"forecast", "obs"}:
        raise InputError(
            "update takes the store's folder first, then new runs, --obs or both: "
            "gridemos update STORE FORECAST --obs OBS."
        )
    if "output" in given and "forecast" not in given:
        raise InputError("-o is for the prediction of new runs. Give a forecast, or leave it out.")
    outputs, inputs = Outputs(given, [given.get("output")]), Inputs(given, console)
    if any(local_path(path).is_relative_to(root) for path in outputs.paths if not is_url(path)):
        raise InputError(f"{given['output']} lies in the store. Choose a path outside it.")
    with computing(given, console):
        forecast, observed = _open(given, inputs, root)
        like = forecast.data if forecast else _places(root)
        options = inputs.options(flags.MODEL, like)
        options |= {"wait": given["wait"]} if "wait" in given else {}
        outputs.protect(inputs.sources)
        console.progress("updating")
        prediction = update(
            store,
            forecast.data if forecast else None,
            observed.data if observed else None,
            **options,
        )
        summary = Summary.of_held(forecast, observed, prediction if forecast else None)
        console.result(as_lines([("updated", store)]))
        outputs.write_and_sum_up(
            dict.fromkeys(outputs.paths, prediction),
            summary,
            console,
            otherwise="The store keeps the input for later windows; no other file was written.",
        )


def _open(given: flags.Given, inputs: Inputs, root: Path) -> tuple[Cube | None, Cube | None]:
    forecast = inputs.forecast(given["forecast"], hold=True) if "forecast" in given else None
    observed = inputs.observations(given["obs"], hold=True) if "obs" in given else None
    # The store's stations come first: today's observations may lack some.
    places: Labelled | None = _places(root)
    if places is None and observed:
        places = observed.data
    elif places is not None and forecast and observed and is_grid(forecast.data):
        places = _with_new_stations(places, observed.data)
    if forecast and places is not None:
        forecast = inputs.placed(forecast, places)
    places = forecast.data if forecast else places
    if observed and places is not None:
        observed = inputs.placed(observed, places, "observations")
    return forecast, observed


def _places(root: Path) -> xr.Dataset | None:
    """The store's locations; None until its first update has been committed."""
    return open_result(root) if is_store(root) and PREDICTIONS in Contents.read(root) else None


def _with_new_stations(stored: Labelled, observed: xr.DataArray) -> Labelled:
    """The store's stations and then the newly observed ones, to which a grid is interpolated."""
    dims, own = space_of(stored)[1], space_of(observed)[1]
    if dims != own or len(dims) != 1 or is_grid(stored) or is_grid(observed):
        return stored
    new = new_stations(stations_of(stored, dims), stations_of(observed, dims), "store")
    names = [name for name, coord in stored.coords.items() if coord.dims == dims]
    if new.size in (0, observed.sizes[dims[0]]) or not set(names) <= set(observed.coords):
        return stored
    coords = {
        name: (dims, np.append(stored[name].values, observed[name].values[new]), stored[name].attrs)
        for name in names
    }
    return xr.DataArray(np.zeros(stored.sizes[dims[0]] + new.size), coords, dims)

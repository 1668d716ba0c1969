"""``gridemos update``."""

from pathlib import Path

import xarray as xr

from gridemos.cli import flags
from gridemos.cli.cluster import computing
from gridemos.cli.console import Console
from gridemos.cli.inputs import Cube, Inputs
from gridemos.cli.outputs import Outputs
from gridemos.cli.summary import Summary, as_lines
from gridemos.cube.cf.names import Labelled
from gridemos.errors import InputError
from gridemos.io.results import open_result
from gridemos.io.store.contents import is_store
from gridemos.io.update import update
from gridemos.io.writing.paths import writable_path


def run_update(given: flags.Given, console: Console) -> None:
    store = given["store"]
    root = writable_path(store)
    if root.is_file() or not given.keys() & {"forecast", "obs"}:
        raise InputError(
            "update takes the store's folder first, then new runs, --obs or both: "
            "gridemos update STORE FORECAST --obs OBS."
        )
    if "output" in given and "forecast" not in given:
        raise InputError("-o is for the prediction of new runs. Give a forecast, or leave it out.")
    outputs, inputs = Outputs(given, [given.get("output")]), Inputs(given, console)
    if any(writable_path(path).is_relative_to(root) for path in outputs.paths):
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
    if forecast and places is not None:
        forecast = inputs.placed(forecast, places)
    places = forecast.data if forecast else places
    if observed and places is not None:
        observed = inputs.placed(observed, places, "observations")
    return forecast, observed


def _places(root: Path) -> xr.Dataset | None:
    return open_result(root) if is_store(root) else None

"""``gridemos compile``: fill the cache of compiled code, by calibrating a little synthetic data."""

import warnings
from typing import Any

from gridemos.cli import flags
from gridemos.cli.console import Console
from gridemos.cli.usage import COMPILED_MODEL
from gridemos.core.compile import cache_folders
from gridemos.datasets import synthetic_stations
from gridemos.errors import GridemosWarning, InputError
from gridemos.predict.calibrate import fit_and_predict

# One predictor in each link has code of its own. Site biases need the means over windows.
_LAYOUTS: tuple[dict[str, Any], ...] = (
    {},
    {"groups": "control", "pooling": "regional", "site_bias": True},
)


def run_compile(given: flags.Given, console: Console) -> None:
    options = COMPILED_MODEL.pick(given)
    cubes = synthetic_stations(stations=2, days=40, quantity=options.pop("quantity", "wind"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GridemosWarning)  # they would be about the synthetic data
        for precision in ("float32", "float64"):
            console.progress(f"compiling for data in {precision}")
            forecast, observed = (cube.astype(precision) for cube in cubes)
            for layout in _LAYOUTS[: 1 if "preset" in options else None]:
                fit_and_predict(forecast, observed, **layout, **options)
    folders = cache_folders()
    if None in folders:
        raise InputError(
            "The compiled code could not be stored. Set NUMBA_CACHE_DIR to a writable folder."
        )
    console.result(f"The code for this processor is in {', '.join(sorted(map(str, folders)))}.")

"""Calibrated probability forecasts from raw ensembles (EMOS).

Importing gridemos registers ``.emos`` on xarray objects: a DataArray is an ensemble, and a Dataset
is a predictive distribution.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from gridemos.errors import GridemosWarning, InputError

if TYPE_CHECKING:
    from gridemos import datasets, plot
    from gridemos.cube.moments import from_moments
    from gridemos.forecast.predictive import distribution
    from gridemos.io.inspection import describe
    from gridemos.io.open import open_forecast, open_observations
    from gridemos.io.results import open_result
    from gridemos.io.update import update
    from gridemos.io.write import write
    from gridemos.report.page import write_report
    from gridemos.tuning.study import study
    from gridemos.verification.comparisons.compare import compare

__version__ = "0.2.0"

__all__ = [
    "GridemosWarning",
    "InputError",
    "compare",
    "datasets",
    "describe",
    "distribution",
    "from_moments",
    "open_forecast",
    "open_observations",
    "open_result",
    "plot",
    "study",
    "update",
    "write",
    "write_report",
]

_MODULE_OF = {
    "compare": "verification.comparisons.compare",
    "describe": "io.inspection",
    "distribution": "forecast.predictive",
    "from_moments": "cube.moments",
    "open_forecast": "io.open",
    "open_observations": "io.open",
    "open_result": "io.results",
    "study": "tuning.study",
    "update": "io.update",
    "write": "io.write",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(importlib.import_module(f"gridemos.{_MODULE_OF[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"gridemos.{name}")
    raise AttributeError(f"module 'gridemos' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _running_as_command() -> bool:
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    return program in ("gridemos", "gridemos.exe") or sys.orig_argv[1:3] == ["-m", "gridemos"]


# The command has no use for the accessor, and must show its help without loading xarray.
if not _running_as_command():
    importlib.import_module("gridemos.accessor")

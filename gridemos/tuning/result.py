"""The result of ``tune``: a Dataset of scores that knows its best settings."""

import json
from collections.abc import Mapping, Sequence
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.time.instants import format_duration, parse_duration
from gridemos.errors import InputError
from gridemos.verification.summaries.attributes import with_units

#: Stands in the attributes for an option that is an array, such as a predictor.
ARRAY_OPTION = "..."


class Tuning(xr.Dataset):
    """Out-of-sample scores over the settings tried."""

    __slots__ = ("_best",)

    @property
    def best(self) -> dict[str, Any]:
        """The options with the lowest CRPS, fixed ones included, ready for ``calibrate``."""
        if hasattr(self, "_best"):
            return dict(self._best)
        return best_settings(self)

    @classmethod
    def of(cls, scores: xr.Dataset, best: Mapping[str, Any]) -> "Tuning":
        attrs = {"best_settings": settings_attr(best)}
        tuning = cls(scores.data_vars.variables, scores.coords, attrs | scores.attrs)
        tuning._best = dict(best)
        return tuning


def settings_attr(options: Mapping[str, Any]) -> str:
    return json.dumps({name: plain(value) for name, value in options.items()})


def best_settings(result: xr.Dataset) -> dict[str, Any]:
    """The winning options of a tuning or a study, also after it was written and read again."""
    settings = recorded_settings(result)
    if arrays := [name for name, value in settings.items() if value == ARRAY_OPTION]:
        raise InputError(
            f"The arrays given as {' and '.join(arrays)} are not kept in a copy of the result. "
            f"Pass them again, beside the other settings in {result.attrs['best_settings']}."
        )
    return settings


def recorded_settings(result: xr.Dataset) -> dict[str, Any]:
    """The winning options as the attributes hold them."""
    if "best_settings" not in result.attrs:
        raise InputError("This Dataset has no best_settings. Give the result of tune or study.")
    return json.loads(result.attrs["best_settings"])


def plain(value: Any) -> Any:
    """An option as JSON can hold it."""
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        value = value.tolist()
    if isinstance(value, np.timedelta64 | timedelta):
        return format_duration(parse_duration(value, option="duration"))
    if isinstance(value, list | tuple):
        items = [plain(item) for item in value]
        return ARRAY_OPTION if ARRAY_OPTION in items else items
    return value if isinstance(value, str | int | float | None) else ARRAY_OPTION


def tried_coordinate(name: str, values: Sequence[Any], units: str | None) -> xr.Variable:
    """The values tried for one option as labels: numbers if all are, and text otherwise."""
    attrs = {"long_name": name.replace("_", " ")}
    if name == "threshold":
        attrs = {"long_name": "switching threshold", **with_units(units)}
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        labels = list(values)
    else:
        shown = [plain(value) for value in values]
        labels = [f"array {i + 1}" if v == ARRAY_OPTION else str(v) for i, v in enumerate(shown)]
    if len(set(labels)) < len(labels):
        raise InputError(f"The values to try for {name} repeat: {labels}. Give each once.")
    return xr.Variable(name, labels, attrs)

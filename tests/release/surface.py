"""Read the public surface of the installed gridemos, through public names alone."""

import contextlib
import inspect
import io
import re

import xarray as xr

import gridemos
from gridemos.cli import main
from gridemos.io.inspection import describe

MODULES = {"gridemos": gridemos, "plot": gridemos.plot, "datasets": gridemos.datasets}


def public(owner):
    return {name for name in dir(owner) if not name.startswith("_")}


def owners():
    """What holds public names, by its label in the snapshot."""
    return MODULES | {"DataArray.emos": xr.DataArray.emos, "Dataset.emos": xr.Dataset.emos}


def function_named(label):
    if label == "io.inspection.describe":  # the manual imports it by this path
        return describe
    owner, _, name = label.rpartition(".")
    return getattr(owners()[owner], name)


def parameters(function):
    """In order, each as "kind name" or "kind name=default"."""
    kinds = ("positional-only", "positional", "*", "keyword", "**")
    return [
        f"{kinds[p.kind]} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def printed_by(*words):
    """What a command line that must succeed prints, without colours."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(list(words)) == 0
    return re.sub(r"\x1b\[[\d;]*m", "", output.getvalue())


def results():
    """One small synthetic result of each kind."""
    forecast, observations = gridemos.datasets.synthetic_stations(
        stations=3, days=40, members=5, leads=(24,), gaps=False
    )
    prediction = forecast.emos.calibrate(observations, model="tn", window=15)
    search = {"models": ["tn", "ln"], "windows": [12, 15]}
    return {
        "fit": forecast.emos.fit(observations, model="tn", window=15),
        "calibrate": prediction,
        "verify ensemble": forecast.emos.verify(observations, thresholds=[6]),
        "verify prediction": prediction.emos.verify(observations, thresholds=[6]),
        "compare": gridemos.compare(
            {"raw": forecast, "tn": prediction}, observations, thresholds=[6]
        ),
        "tune": forecast.emos.tune(observations, **search),
        "study": gridemos.study(forecast, observations, **search),
    }

"""Record what a release offers and stores: ``python -m tests.formats.make_release <folder>``.

Run it with the release installed. Like ``v1``, a release's folder is never made again. The data
are synthetic, and ``tests/release`` checks today's code against them.
"""

import inspect
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import xarray as xr

import gridemos
from tests.release import surface
from tests.release.fields import fields_for

CASES = {
    "auto": {"preset": "auto"},
    "network": {"estimator": "network"},
    "censored": {
        "model": "logistic",
        "limits": (0, None),
        "power": 0.5,
        "spread_link": "log",
        "window": 12,
        "refit_every": "2d",
    },
}


def flags(*command):
    """The flags that head an entry of the help."""
    entries = re.findall(r"^  (-\S.*?)(?:  |$)", surface.printed_by(*command, "--help"), re.M)
    return re.findall(r"(?:^|, )(--?[a-z][\w-]*)", ", ".join(entries))


def write_surface(path):
    names = {
        label: sorted(getattr(owner, "__all__", None) or surface.public(owner))
        for label, owner in surface.owners().items()
    }
    labels = [f"{owner}.{name}" for owner in names for name in names[owner]]
    functions = {
        label: surface.function_named(label) for label in [*labels, "io.inspection.describe"]
    }
    commands = re.findall(r"^  ([a-z]+)  ", surface.printed_by("--help"), re.M)
    results = surface.results()
    sections = {
        "names": names,
        "signatures": {
            label: surface.parameters(function)
            for label, function in functions.items()
            if inspect.isfunction(function)
        },
        "flags": {"": flags()} | {command: flags(command) for command in commands},
        "variables": {name: sorted(result.variables) for name, result in results.items()},
        "methods": {"tune": sorted(surface.public(type(results["tune"])) - set(dir(xr.Dataset)))},
    }
    blocks = [
        f'"{title}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in section.items())
        + "\n}"
        for title, section in sections.items()
    ]
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def write_stored(folder):
    """One zip a case. Its store lacks the last two runs, and the observations known at them."""
    forecast, observations = gridemos.datasets.synthetic_stations(
        stations=5, days=24, members=5, leads=(24, 48), gaps=False
    )
    gridemos.write(forecast, folder / "synthetic-forecast.nc")
    gridemos.write(observations, folder / "synthetic-observations.nc")
    runs, time = forecast["forecast_reference_time"].values, observations.dims[0]
    for name, options in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            case = Path(scratch) / name
            case.mkdir()
            fields = fields_for(name, forecast)
            options = options | fields
            coefficients = forecast.emos.fit(observations, runs=runs[-4:], **options)
            prediction = forecast[-4:].emos.predict(coefficients, **fields)
            gridemos.write(coefficients, case / "coefficients.nc")
            gridemos.write(prediction, case / "prediction.nc")
            gridemos.write(prediction.emos.quantile([0.1, 0.5, 0.9]), case / "quantiles.nc")
            known = observations.sel({time: slice(runs[-3])})
            gridemos.update(case / "store", forecast[:-2], known, runs=runs[-4:-2], **options)
            continued = shutil.copytree(case / "store", Path(scratch) / "continued")
            for run in (-2, -1):
                newest = observations.sel({time: runs[run]})
                gridemos.update(continued, forecast[run], newest, **fields)
            for part in ("predictions", "coefficients"):
                result = gridemos.open_result(continued, part=part).load()
                gridemos.write(result, case / f"updated-{part}.nc")
            shutil.make_archive(str(folder / name), "zip", case)


if __name__ == "__main__":
    write_stored(Path(sys.argv[1]))
    write_surface(Path(sys.argv[1]) / "surface.json")

"""``gridemos demo``: the other commands, on synthetic data."""

import hashlib
import json
import os
import shlex
from pathlib import Path

from gridemos.cli import flags, parser
from gridemos.cli.commands.tuning import REPORT, SCORES
from gridemos.cli.console import Console
from gridemos.cli.summary import as_lines
from gridemos.command_words import as_words
from gridemos.datasets import synthetic_stations
from gridemos.errors import InputError
from gridemos.io.write import write_many
from gridemos.io.writing.durable import write_whole
from gridemos.io.writing.paths import check_folder, writable_path

_FILES = ("forecast.nc", "observations.nc", "prediction.nc", "coefficients.nc", SCORES, REPORT)
#: Holds a digest of each file that the demo made. It replaces no other.
_RECORD = ".gridemos-demo.json"
_STATIONS, _DAYS, _MEMBERS = 12, 160, 11


def run_demo(given: flags.Given, console: Console) -> None:
    folder = given.get("folder", "gridemos-demo")
    root = writable_path(folder)
    _remove_own_files(root)
    try:
        _show(folder, given, console)
    finally:
        if made := _digests(root):
            write_whole(root / _RECORD, json.dumps(made).encode())
    console.result(f"\nOpen the report in a browser: {(root / REPORT).as_uri()}")


def _show(folder: str, given: flags.Given, console: Console) -> None:
    folder = os.path.join(os.curdir, folder) if folder.startswith("-") else folder
    forecast, observed, prediction, coefficients = (os.path.join(folder, f) for f in _FILES[:4])
    console.progress("making synthetic data")
    cubes = synthetic_stations(stations=_STATIONS, days=_DAYS, members=_MEMBERS)
    write_many(dict(zip((forecast, observed), cubes, strict=True)))
    console.result(
        f"Synthetic wind: {_MEMBERS} members at {_STATIONS} stations for {_DAYS} days, biased and "
        f"underdispersed.\n{as_lines([('wrote', forecast), ('wrote', observed)])}"
    )
    computing = as_words(flags.COMPUTING.pick(given))
    pair = [forecast, "--obs", observed]
    for words in (
        ["calibrate", *pair, "--preset", "auto", "-o", prediction, "--coefficients", coefficients],
        ["verify", f"calibrated={prediction}", *pair, "--thresholds", "10"],
        ["study", *pair, "-o", folder, "--windows", "20,40,70", "--thresholds", "5,8"],
    ):
        console.result(f"\n$ {shlex.join(['gridemos', *words, *computing])}")
        parser.run(*parser.parse([*words, *computing]), console)


def _digests(root: Path) -> dict[str, str]:
    present = [root / name for name in _FILES if (root / name).is_file()]
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in present}


def _remove_own_files(root: Path) -> None:
    check_folder(root)
    try:
        recorded = dict(json.loads((root / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        recorded = {}
    own = {name for name, digest in _digests(root).items() if recorded.get(name) == digest}
    if others := [name for name in _FILES if os.path.lexists(root / name) and name not in own]:
        raise InputError(
            f"{root} holds {', '.join(others)}, which the demo did not make or which changed "
            "since. Move them away, or name another folder: gridemos demo FOLDER."
        )
    for name in own:
        (root / name).unlink()

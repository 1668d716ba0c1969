"""A program written against any release keeps working. Additions are allowed."""

import json
import re
from pathlib import Path

import pytest
import xarray as xr

import gridemos
from tests.release import surface

SURFACES = sorted(Path(__file__).parents[1].glob("formats/*/surface.json"))


def each(section):
    """Every entry of a section of each release's record, as ``label`` and ``released``."""
    entries = [
        pytest.param(label, released, id=f"{path.parent.name}-{label}")
        for path in SURFACES
        for label, released in json.loads(path.read_text())[section].items()
    ]
    return pytest.mark.parametrize(("label", "released"), entries)


@pytest.fixture(scope="module")
def results():
    return surface.results()


@each("names")
def test_names_remain(label, released):
    owner = surface.owners()[label]
    assert not [name for name in released if not hasattr(owner, name)]
    if label in surface.MODULES:
        assert set(released) <= set(owner.__all__)


def test_errors_keep_the_module_that_the_manual_showed():
    from gridemos.errors import GridemosWarning, InputError

    assert InputError is gridemos.InputError
    assert GridemosWarning is gridemos.GridemosWarning
    assert issubclass(InputError, ValueError)
    assert issubclass(GridemosWarning, UserWarning)


@each("signatures")
def test_calls_keep_their_meaning(label, released):
    today = surface.parameters(surface.function_named(label))

    def still_takes(position, parameter):
        kind, declared = parameter.split(" ", 1)
        if kind in ("*", "**"):
            return any(other.startswith(f"{kind} ") for other in today)
        places = today if kind == "keyword" else today[position : position + 1]
        forms = {parameter, f"positional {declared}"}
        # A required parameter may gain a default.
        return any(forms & {other, other.partition("=")[0]} for other in places)

    assert not [old for position, old in enumerate(released) if not still_takes(position, old)]

    def required(parameters):
        return {p.split()[1] for p in parameters if "=" not in p and not p.startswith("*")}

    assert required(today) <= required(released)


@each("flags")
def test_flags_remain(label, released, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")  # so that no flag is cut or wrapped
    text = surface.printed_by(*label.split(), "--help")
    # Each line is cut where its prose begins: a mention in another flag's help does not count.
    heads = re.sub(r"(?m)(^| )[A-Z]?[a-z].*", "", text)
    assert set(released) <= set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", heads))
    assert surface.printed_by(*label.split(), "-h") == text


def test_the_command_tells_its_version():
    assert gridemos.__version__ in surface.printed_by("--version")


@each("variables")
def test_results_keep_their_variables(results, label, released):
    assert set(released) <= set(results[label].variables)


@each("methods")
def test_tune_returns_a_dataset_with_the_best_settings(results, label, released):
    tuning = results[label]
    assert isinstance(tuning, xr.Dataset)
    assert set(released) <= set(dir(tuning))
    assert tuning.best["model"] in ("tn", "ln")
    assert tuning.best["window"] in (12, 15)

import inspect
import os
import re
import shlex
import subprocess
import sys
import typing

import pytest

import gridemos
from gridemos.accessor.ensemble import EnsembleAccessor
from gridemos.accessor.verification import VerifyVerb
from gridemos.cli import flags, main
from gridemos.cli.parser import parse
from gridemos.cli.usage import COMMANDS
from gridemos.command_words import as_words
from gridemos.core.registry import FAMILIES
from gridemos.cube.space.interpolation import at_stations
from gridemos.cube.time.aggregation import over_period
from gridemos.forecast import products
from gridemos.model.options import DEFAULTS, FitOptions
from gridemos.tuning.tune import tune
from tests.cli import reference

FIT = "fit a.nc --obs b.nc -o c.nc"


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind is p.KEYWORD_ONLY} - {"progress"}


def options(*groups):
    return {flag.option.removeprefix(group.prefix) for group in groups for flag in group.flags}


def test_flags_and_python_options_use_the_same_words():
    assert options(flags.MODEL) == set(DEFAULTS)
    assert options(flags.FORECAST_READING) == keywords(gridemos.open_forecast)
    assert options(flags.OBSERVATION_READING) == keywords(gridemos.open_observations)
    assert options(flags.PERIOD) == keywords(over_period) | {"period", "deaccumulate"}
    assert options(flags.INTERPOLATION) == keywords(at_stations)
    assert options(flags.SCORING) == keywords(VerifyVerb.verify)
    assert options(flags.SCORING, flags.COMPARING) == keywords(gridemos.compare)
    assert options(flags.TUNING) == keywords(tune)
    assert options(flags.TUNING, flags.JUDGING) == keywords(gridemos.study)
    assert options(flags.PRODUCTS) - {"seed"} <= set(vars(products))


def test_choices_are_those_of_python():
    hints = typing.get_type_hints(FitOptions)
    listed = {f.option: f.metavar for f in flags.MODEL.flags if (f.metavar or "").startswith("{")}
    assert len(listed) >= 6
    for option, metavar in listed.items():
        hint = hints[option]
        literal = hint if typing.get_origin(hint) is typing.Literal else typing.get_args(hint)[0]
        assert tuple(metavar.strip("{}").split(",")) == typing.get_args(literal)


def test_every_family_is_named_where_a_model_is_chosen():
    in_help = next(flag.help for flag in flags.MODEL.flags if flag.option == "model")
    assert set(FAMILIES) <= set(re.findall(r"[\w+]+", in_help))
    for function in (EnsembleAccessor.fit, gridemos.distribution):
        assert set(FAMILIES) <= set(re.findall(r'"([\w+]+)"', function.__doc__))


def test_only_what_was_given_is_passed_on():
    assert parse(FIT.split()) == ("fit", {"forecast": ["a.nc"], "obs": ["b.nc"], "output": "c.nc"})
    assert parse(["demo"]) == ("demo", {})


@pytest.mark.parametrize(
    ("words", "option", "value"),
    [
        ("--window none", "window", None),
        ("--groups a,a,2", "groups", ["a", "a", 2]),
        ("--groups distinct", "groups", "distinct"),
        ("--shape-bounds -0.2,0.3", "shape_bounds", (-0.2, 0.3)),
        ("--obs-timezone -05:00", "obs_timezone", "-05:00"),
        ("--no-site-bias", "site_bias", False),
        ("--site-bias", "site_bias", True),
        ("--predictors none", "predictors", []),
        ("--predictors season --predictors h=h.nc", "predictors", ["season", "h=h.nc"]),
        ("--runs latest", "runs", "latest"),
    ],
)
def test_values_are_read_and_spelt_again(words, option, value):
    assert parse(f"{FIT} {words}".split())[1][option] == value
    assert parse([*FIT.split(), *as_words({option: value})])[1][option] == value


def test_ranges_searches_and_files_after_flags():
    assert parse(f"{FIT} --runs 2024-03-01..".split())[1]["runs"] == slice("2024-03-01", None)
    given = parse(shlex.split("tune a --obs b --search half-life=none,9 --search site_bias=true"))[
        1
    ]
    assert given["search"] == [("half_life", [None, 9.0]), ("site_bias", [True])]
    assert parse(shlex.split("update store --model ln a b"))[1]["forecast"] == ["a", "b"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (f"{FIT} --win 3", "did you mean --window?"),
        (f"{FIT} --min_cases 3", "did you mean --min-cases?"),
        (f"{FIT} --window 3.5", "not a whole number"),
        (f"{FIT} --threshold nan", "not a number"),
        (f"{FIT} --pooling global", "local, regional"),
        ("fit a.nc -o c.nc", "--obs"),
        (f"{FIT} --runs 2024-13..", "not FIRST..LAST"),
        ("products p.nc -o out --quantile 0.1 0.9", "commas"),
        ("fit --obs b.nc a.nc -o c.nc", "before --obs"),
        (f"{FIT} --observations b.nc", "did you mean --obs?"),
        (f"{FIT} --quantile 0.5", "--quantile (it belongs to products)"),
        ("calibrat", "did you mean calibrate?"),
        ("--debug fit", "the command comes first"),
    ],
)
def test_bad_usage_is_one_line(command, line, expected):
    (message,) = command(line, status=2).err.splitlines()
    assert expected in message


@pytest.mark.parametrize("name", COMMANDS)
def test_help_and_its_example(name, capsys):
    assert main([name, "--help"]) == 0
    assert "--scheduler" in capsys.readouterr().out
    assert parse(shlex.split(COMMANDS[name].example))[0] == name


@pytest.mark.parametrize("words", [["--help"], ["study", "--help"]])
def test_help_loads_no_array_library(words):
    # -X importtime would hide that this is the command, so it is set through the environment.
    done = subprocess.run(
        [sys.executable, "-m", "gridemos", *words],
        env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "gridemos.cli.parser" in loaded
    assert not loaded & {"numpy", "xarray", "dask", "pandas"}


def test_the_reference_is_in_step():
    written = reference.PAGE.read_text().partition(reference.MARK)[2]
    assert written == reference.generated(), "run python -m tests.cli.reference"


def test_help_takes_a_command(command):
    assert command("help products").out == command("products --help").out

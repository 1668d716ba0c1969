import errno
import io
import logging
import os
import pickle
import signal
import sys
import time

import pytest
from distributed import KilledWorker

from gridemos.cli.console import Console, Progress
from gridemos.cli.parser import options_of
from gridemos.command_words import as_flags
from gridemos.errors import Either, InputError, Option, warn
from gridemos.extras import require


@pytest.mark.parametrize(
    ("part", "python", "flags"),
    [
        (Option("lead", "48h"), "lead='48h'", "--lead 48h"),
        (Option("issue_time", ...), "issue_time=...", "--issue-time"),
        (Option("member", "mem{}"), "member='mem{}'", "--member 'mem{}'"),
        (Option("min_cases"), "min_cases", "--min-cases"),
        (Option("overwrite", True), "overwrite=True", "--overwrite"),
        (
            Option("shape_bounds", (-2.0, 0.5)),
            "shape_bounds=(-2.0, 0.5)",
            "--shape-bounds -2.0,0.5",
        ),
        (Option("window", None), "window=None", "--window none"),
        (Option("fair", True), "fair=True", "fair=True"),
        (Either("calibrate()", "gridemos calibrate"), "calibrate()", "gridemos calibrate"),
        (Either(Option("how"), Option("period_how")), "how", "--period-how"),
    ],
)
def test_python_and_the_commands_each_spell_a_remedy(part, python, flags):
    error = pickle.loads(pickle.dumps(InputError("Give ", (part, "."))))
    assert error.args == (f"Give {python}.",)
    assert as_flags(error.parts, options_of("calibrate")) == f"Give {flags}."


@pytest.mark.parametrize("name", ["lead=24", "min_cases", "over_period", "window=None"])
def test_a_users_own_text_is_not_rewritten(command, pair, name):
    assert name in command(f"fit {pair} -o c.nc --variable", name, status=1).err
    assert name in command("inspect", name, status=1).err


def test_a_period_is_shown_as_it_was_written(command, pair):
    assert "in --selection 2030.." in command(f"tune {pair} --selection 2030..", status=1).err


def test_each_reader_names_its_own_flag(command, pair):
    assert "--variable x is" in command(f"fit {pair} -o c.nc --variable x", status=1).err
    assert "--obs-variable x is" in command(f"fit {pair} -o c.nc --obs-variable x", status=1).err


def _lack_an_extra():
    require("no_such_module", extra="grib", purpose="Reading GRIB")


def _raising(error):
    def fail():
        raise error

    return fail


def _terminate():
    signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize(
    ("fail", "status", "expected"),
    [
        (
            _raising(OSError(errno.ENOSPC, "No space left on device")),
            1,
            "disk or the quota is full",
        ),
        (_raising(KeyboardInterrupt()), 130, "--resume"),
        (_terminate, 143, "Interrupted"),
        (_raising(KilledWorker("task", None, 3)), 1, "--memory-limit"),
        (_raising(MemoryError()), 1, "Out of memory."),
        (_raising(KeyError("x")), 1, "--debug"),
        (_lack_an_extra, 1, "error: Reading GRIB needs"),
    ],
)
def test_a_failure_while_writing_is_one_line(command, pair, monkeypatch, fail, status, expected):
    monkeypatch.setattr("gridemos.io.writing.output.write_netcdf", lambda *_: fail())
    said = command(f"fit {pair} -o c.nc --quiet", status=status)
    (line,) = [line for line in said.err.splitlines() if "Compiling" not in line]
    assert expected in line
    assert not said.out
    assert not os.path.exists("c.nc")


def test_debug_shows_the_traceback(command):
    assert "Traceback" in command("inspect none.nc --debug", status=1).err


def test_warnings_and_logs_are_plain_lines_said_once(capsys):
    with Console({"lead"}).attached():
        for _ in range(2):
            warn("two\n lines; give ", Option("lead", "6h"), "\x1b[2J")
            logging.getLogger("gridemos").info("Storing %d", 3)
    lines = ["gridemos: warning: two lines; give --lead 6h?[2J", "gridemos: Storing 3"]
    assert capsys.readouterr().err.splitlines() == lines


def test_lines_for_a_log_grow_sparse():
    now = 0
    progress = Progress(lambda: now)
    progress("fitting")
    progress.tasks = lambda: (1, 4, "")
    lines = []
    while now < 1000:
        now += 1
        lines += filter(None, [progress.line_if_due()])
    times = ["0:10", "0:30", "1:30", "4:30", "9:30", "14:30"]
    assert lines == [f"fitting, 25% done after {time}" for time in times]


def test_a_terminal_gets_a_bar_that_is_wiped(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    console, seconds = Console(()), iter([0])
    console.progress = Progress(lambda: next(seconds, 65))
    console.progress("tuning", 1, 2)
    with console.attached():
        for _ in range(600):
            if not sys.stderr.getvalue():
                time.sleep(0.05)
    bar = f"tuning [{'#' * 15}{'-' * 15}]  50% 1:05"
    assert sys.stderr.getvalue().endswith(f"{bar}\r{' ' * len(bar)}\r")


def test_a_log_line_without_a_share_says_that_work_goes_on():
    assert (
        Progress(iter([0, 10, 10]).__next__).line_if_due() == "still loading libraries after 0:10"
    )


def test_the_remedy_for_too_few_cases_names_only_what_is_left_to_try(command, pair):
    def remedy(flags):
        said = command(f"fit {pair} -o c.nc --min-cases 999 {flags}", status=3)
        return said.err.splitlines()[-1]

    assert "--pooling regional" in remedy("")
    assert "--pooling" not in remedy("--pooling regional")
    assert "fit --window none" in remedy("")
    assert "--window" not in remedy("--window none")


def test_the_summary_shows_what_a_preset_chose(command, pair):
    said = command(f"fit {pair} -o c.nc --preset recommended --half-life 9 --no-site-bias").out
    assert "half-life of 9 days, shrinkage of" in said
    assert "site bias" not in said


@pytest.mark.parametrize("line", ["products p.nc -o out.xlsx", "study f.nc --obs o.nc -o out.pdf"])
def test_a_folder_is_not_named_like_a_file(command, line):
    assert "would become a folder" in command(line, status=1).err
    assert not os.listdir()


def test_inspect_reads_every_result(command, pair):
    command(f"calibrate {pair} -o p.nc")
    command(f"fit {pair} -o c.nc --window none")
    command("products p.nc -o all.nc --mean --exceedance 8")
    command("products p.nc -o made")
    assert "issued         2024-01-01T00:00 to 2024-02-09T00:00 UTC" in command("inspect p.nc").out
    assert "leads          24h\n" in command("inspect c.nc").out
    assert "wind_speed_mean" in command("inspect all.nc").out
    assert "kind           products" in command("inspect made/quantile.nc").out
    assert "holds: products" in command(f"verify made/quantile.nc {pair}", status=1).err

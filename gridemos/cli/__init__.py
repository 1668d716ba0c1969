"""The command ``gridemos``. Nothing heavy is imported until the arguments are understood."""

import sys
import traceback
from collections.abc import Sequence

from gridemos.cli import failures
from gridemos.cli.console import Console
from gridemos.cli.parser import options_of, parse, run

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        command, given = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    console = Console(options_of(command), quiet=given.get("quiet", False))
    try:
        with failures.stopping_on_termination(), console.attached():
            run(command, given, console)
    except (Exception, KeyboardInterrupt, failures.Terminated) as error:
        if given.get("debug"):
            traceback.print_exc()
        if isinstance(error, BrokenPipeError):
            failures.silence_output()
            return failures.OUTPUT_CLOSED
        status, message = failures.explain(error, resumable="resume" in options_of(command))
        console.say("error: ", message)
        return status
    return 0

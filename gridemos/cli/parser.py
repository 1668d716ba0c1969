"""From the words of a command line to a command and its options."""

import argparse
import difflib
import importlib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

import gridemos
from gridemos.cli import values
from gridemos.cli.console import Console
from gridemos.cli.failures import BAD_USAGE
from gridemos.cli.flags import Flag, Given
from gridemos.cli.usage import COMMANDS, Argument, Command
from gridemos.command_words import flag as spelt

#: The commands that share a module. Any other has the module of its own name.
_MODULE_OF = dict.fromkeys(("calibrate", "fit", "predict"), "calibration")
_MODULE_OF |= dict.fromkeys(("tune", "study"), "tuning")
_NEGATIVE = re.compile(r"-\.?\d")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments"):
            message += " (a list has commas and no spaces)"
        elif message.endswith("required: FORECAST"):
            message += " (it goes before --obs, which takes all the paths after it)"
        self.exit(BAD_USAGE, f"gridemos: error: {message.rstrip('.')}. See {self.prog} --help.\n")


def parse(words: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The command's name and the options given. Help and bad usage raise SystemExit."""
    if len(words) > 1 and words[0] == "help":
        words = [words[1], "--help"]
    if not words or words[0] not in COMMANDS:
        _answer_without_command(words)
    command = COMMANDS[words[0]]
    parser, words = _command_parser(command), _with_negatives_joined(words[1:])
    known = _known_flags(command)
    for word in words[: words.index("--")] if "--" in words else words:
        if word.startswith("--") and (name := word.partition("=")[0]) not in known:
            parser.error(f"{command.name} has no flag {name}{_hint(name, known)}")
    given = vars(parser.parse_intermixed_args(words))
    return command.name, {
        name: value
        for name, value in given.items()
        if value or name not in (argument.name for argument in command.arguments)
    }


def run(command: str, given: Given, console: Console) -> None:
    module = importlib.import_module(f"gridemos.cli.commands.{_MODULE_OF.get(command, command)}")
    getattr(module, f"run_{command}")(given, console)


def flags_of(command: Command) -> list[Flag]:
    return [flag for group in command.groups for flag in group.flags]


def options_of(command: str) -> set[str]:
    return {flag.option for flag in flags_of(COMMANDS[command])}


def spellings(flag: Flag) -> list[str]:
    if flag.option == "output":
        return ["-o", "--output"]
    negated = [f"no_{flag.option}"] if flag.read is values.truth else []
    return [spelt(option) for option in (flag.option, *negated)]


def usage(command: Command) -> str:
    def shown(argument: Argument) -> str:
        forms = {None: "{}", "?": "[{}]", "+": "{}...", "*": "[{}...]"}
        return forms[argument.nargs].format(argument.name.upper())

    required = [f"{spellings(flag)[0]} {flag.metavar}" for flag in command.own if flag.required]
    return " ".join(
        ["gridemos", command.name, *map(shown, command.arguments), *required, "[flags]"]
    )


def _answer_without_command(words: Sequence[str]) -> NoReturn:
    listing = "\n".join(f"  {name:<11}{command.summary}" for name, command in COMMANDS.items())
    parser = _Parser(
        prog="gridemos",
        usage="gridemos COMMAND ...",
        description=f"Calibrated probability forecasts from raw ensembles (EMOS).\n\n"
        f"commands:\n{listing}",
        epilog="Start with gridemos demo. gridemos COMMAND --help lists a command's flags.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gridemos {gridemos.__version__}")
    if not words:
        parser.exit(BAD_USAGE, parser.format_help())
    parser.parse_known_args(["--help" if words[0] == "help" else words[0]])
    if words[0].startswith("-"):
        parser.error(f"the command comes first, and {words[0]} after it")
    parser.error(f"there is no command {words[0]!r}{_nearest(words[0], COMMANDS)}")


def _known_flags(command: Command) -> set[str]:
    return {"--help"} | {word for flag in flags_of(command) for word in spellings(flag)}


def _hint(word: str, known: set[str]) -> str:
    """For an unknown flag: a near one of this command, or the commands that have it."""
    owners = [name for name, command in COMMANDS.items() if word in _known_flags(command)]
    if owners and not difflib.get_close_matches(word, known, cutoff=0.9):
        return f" (it belongs to {', '.join(owners)})"
    return _nearest(word, known)


def _nearest(word: str, known: Iterable[str]) -> str:
    known = sorted(known)
    begun = [name for name in known if name.startswith(word)]
    spelt_out = [name for name in known if word.startswith(name) and word[len(name) :].isalpha()]
    close = begun or spelt_out[::-1] or difflib.get_close_matches(word, known, n=1, cutoff=0.7)
    return f" (did you mean {close[0]}?)" if close else ""


def _with_negatives_joined(words: Sequence[str]) -> list[str]:
    """argparse would take a value such as -0.3,0.3 for a flag."""
    joined: list[str] = []
    for word in words:
        if _NEGATIVE.match(word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _command_parser(command: Command) -> argparse.ArgumentParser:
    parser = _Parser(
        prog=f"gridemos {command.name}",
        usage=f"{usage(command)}\nas in: gridemos {command.example}",
        description=command.summary,
        allow_abbrev=False,
    )
    for argument in command.arguments:
        parser.add_argument(
            argument.name, nargs=argument.nargs, metavar=argument.name.upper(), help=argument.help
        )
    for group in command.groups:
        section = parser.add_argument_group(group.title)
        for flag in group.flags:
            names = spellings(flag)
            section.add_argument(
                *(names[:1] if flag.read is values.truth else names),
                help=flag.help.replace("%", "%%"),
                default=argparse.SUPPRESS,
                required=flag.required,
                **_behaviour(flag),
            )
    return parser


def _behaviour(flag: Flag) -> dict[str, Any]:
    if flag.metavar is None:
        negatable = flag.read is values.truth
        return {"action": argparse.BooleanOptionalAction if negatable else "store_true"}
    if flag.metavar.endswith("..."):
        return {"action": "extend", "nargs": "+", "metavar": flag.metavar.removesuffix("...")}
    action = "extend" if flag.adds_up else "store"
    return {"action": action, "type": flag.read, "metavar": flag.metavar}

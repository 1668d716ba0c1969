"""The flag reference in docs/commands.md. Renew it with ``python -m tests.cli.reference``."""

from pathlib import Path

from gridemos.cli.parser import spellings, usage
from gridemos.cli.usage import COMMANDS

PAGE = Path(__file__).parents[2] / "docs" / "commands.md"
MARK = "<!-- Generated from here on by python -m tests.cli.reference -->\n"


def _table(rows):
    lines = [f"| `{name}` | {text.replace('{}', '&#123;}')} |" for name, text in rows]
    return "\n".join(["| argument | meaning |", "|---|---|", *lines])


def _rows(flags):
    return [(f"{', '.join(spellings(f))} {f.metavar or ''}".strip(), f.help) for f in flags]


def _heading(group):
    title = group.title.partition(" (")[0]
    return title[0].upper() + title[1:]


def generated():
    parts, shared = [], {}
    for command in COMMANDS.values():
        groups = [group for group in command.groups if group.flags != command.own]
        for group in groups:
            if len(group.flags) > len(shared.setdefault(group.title, group).flags):
                shared[group.title] = group
        arguments = [(argument.name.upper(), argument.help) for argument in command.arguments]
        taken = []
        for group in groups:
            lacking = [f.option for f in shared[group.title].flags if f not in group.flags]
            taken.append(_heading(group).lower() + "".join(f" (not `--{n}`)" for n in lacking))
        rows = arguments + _rows(command.own)
        parts += [
            f"## gridemos {command.name}",
            command.summary,
            f"```text\n{usage(command)}\ngridemos {command.example}\n```",
            *([_table(rows)] if rows else []),
            f"It also takes these [groups of flags](#groups-of-flags): {'; '.join(taken)}.",
        ]
    parts.append("## Groups of flags")
    for group in shared.values():
        remark = group.title.partition(" (")[2].removesuffix(")")
        parts += [
            f"### {_heading(group)}",
            *([f"{remark[0].upper()}{remark[1:]}."] if remark else []),
        ]
        parts.append(_table(_rows(group.flags)))
    return "\n" + "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text().partition(MARK)[0] + MARK + generated())

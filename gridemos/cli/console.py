"""What a command says: results on standard output; messages and progress on standard error."""

import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from gridemos.cli import failures
from gridemos.command_words import as_flags
from gridemos.errors import GridemosWarning, InputError, Message

_TICK_SECONDS = 0.2


class Console(logging.Handler):
    """Prints each log record and warning once, as a plain line above the progress bar."""

    def __init__(self, options: Collection[str], *, quiet: bool = False) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self.progress = Progress()
        #: The options that remedies may name.
        self.options = options
        self._quiet, self._prefix = quiet, ""
        self._said: set[str] = set()
        self._drawn = 0
        self._writing = threading.RLock()

    def say(self, *message: Message) -> None:
        """One line on standard error, unless it was said before."""
        line = " ".join(as_flags(message, self.options, self._prefix).split())
        with self._writing:
            if line not in self._said:
                self._said.add(line)
                self._write(f"gridemos: {_printable(line)}\n")

    def note(self, message: str) -> None:
        if not self._quiet:
            self.say(message)

    def result(self, text: str) -> None:
        """Lines on standard output."""
        encoding = sys.stdout.encoding or "utf-8"
        text = _printable(text).encode(encoding, "replace").decode(encoding)
        with self._writing:
            self._write("")
            try:
                print(text, flush=True)
            except OSError as error:
                failures.silence_output()
                raise type(error)(error.errno, error.strerror, "standard output") from None

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    @contextmanager
    def prefixed(self, prefix: str) -> Iterator[None]:
        """Within the block, warnings and errors name the flags that begin with ``prefix``."""
        self._prefix = prefix
        try:
            yield
        except InputError as error:
            raise InputError(as_flags(error.parts, self.options, prefix)) from error
        finally:
            self._prefix = ""

    @contextmanager
    def attached(self) -> Iterator[None]:
        """Take over the library's log and all warnings, and show progress."""
        log, ended = logging.getLogger("gridemos"), threading.Event()
        with ExitStack() as undo:
            undo.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", GridemosWarning)
            warnings.showwarning = self._show_warning
            undo.callback(log.setLevel, log.level)
            undo.callback(log.removeHandler, self)
            log.setLevel(logging.INFO)
            log.addHandler(self)
            undo.callback(self._write, "")
            undo.callback(ended.set)
            if not self._quiet:
                threading.Thread(target=self._tick, args=(ended,), daemon=True).start()
            yield

    def _show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        parts = message.parts if isinstance(message, GridemosWarning) else str(message)
        self.say("warning: ", parts)

    def _tick(self, ended: threading.Event) -> None:
        terminal = sys.stderr.isatty()
        while not ended.wait(_TICK_SECONDS):
            text = self.progress.bar() if terminal else self.progress.line_if_due()
            with self._writing:
                if text and not ended.is_set():
                    self._write(text if terminal else f"gridemos: {text}\n")
                    self._drawn = len(text) if terminal else 0

    def _write(self, text: str) -> None:
        """Write over the bar. A log that cannot be written must not stop the work."""
        with self._writing, suppress(OSError):
            sys.stderr.write(f"\r{' ' * self._drawn}\r{text}" if self._drawn else text)
            sys.stderr.flush()
            self._drawn = 0


def _printable(text: str) -> str:
    """Without control characters, which a name in a user's file could send to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


#: Tasks done, their total, and what holds them up.
Tasks = tuple[int, int, str]
IDLE: Tasks = (0, 0, "")

_SECONDS_BEFORE_BAR = 1.0
_FIRST_GAP, _LONGEST_GAP = 10.0, 300.0
_BAR_WIDTH = 30


class Progress:
    """Call it with the name of a step, and with the parts done and their total if known."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        #: Asks whichever Dask scheduler is in use.
        self.tasks: Callable[[], Tasks] = lambda: IDLE
        self._clock, self._start = clock, clock()
        self._step = ("loading libraries", 0, 0)
        self._due = _FIRST_GAP

    def __call__(self, step: str, done: int = 0, total: int = 0) -> None:
        self._step = (step, done, total)

    def bar(self) -> str | None:
        """A line that fits the terminal, once the work has proved long."""
        if self._clock() - self._start < _SECONDS_BEFORE_BAR:
            return None
        step, share, elapsed = self._state()
        room = _columns() - 1
        if share is None:
            return f"{step} ... {elapsed}"[:room]
        width = max(0, min(_BAR_WIDTH, room - len(step) - len(elapsed) - 9))
        return f"{step} [{'#' * int(share * width):-<{width}}] {share:4.0%} {elapsed}"[:room]

    def line_if_due(self) -> str | None:
        """A line for a log, at gaps that grow to five minutes."""
        seconds = self._clock() - self._start
        if seconds < self._due:
            return None
        self._due = seconds + min(2 * seconds, _LONGEST_GAP)
        step, share, elapsed = self._state()
        state = f"still {step}" if share is None else f"{step}, {share:.0%} done"
        return f"{state} after {elapsed}"

    def _state(self) -> tuple[str, float | None, str]:
        step, done, total = self._step
        tasks_done, tasks, delay = self.tasks()
        if tasks:
            done, total = tasks_done, tasks
        minutes, seconds = divmod(int(self._clock() - self._start), 60)
        share = done / total if total > 1 else None
        return f"{step} ({delay})" if delay else step, share, f"{minutes}:{seconds:02}"


def _columns() -> int:
    with suppress(OSError, ValueError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    return 80

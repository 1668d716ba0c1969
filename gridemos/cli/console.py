"""What a command says: results on standard output, and all else on standard error."""

import logging
import sys
import threading
import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from gridemos.cli import failures
from gridemos.cli.progress import Progress
from gridemos.errors import GridemosWarning, InputError, Message
from gridemos.report.command_line import as_flags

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

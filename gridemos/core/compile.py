"""Compile on first use, through a disk cache that neither goes stale nor races.

Numba notices a change only in a function's own file, does not lock its index, and after a failed
write can point the index at another processor's code. So each function is cached under a name that
stands for the processor, the compiler and every source that it imports, and is loaded or compiled
under a file lock.
"""

import hashlib
import logging
import pickle
import re
import shutil
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

#: For every compiled function. None allocates, so arrays need no reference counts.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

_CORE = Path(__file__).parent
_IMPORT = re.compile(r"^\s*(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)
_AS_IMPORTED = {path: path.read_bytes() for path in _CORE.rglob("*.py")}
_LOCK = threading.RLock()
_READY: dict[tuple[str, str], Any] = {}
_FOLDERS: set[Path | None] = set()


def compiled(
    function: Callable[..., Any],
    variant: str,
    signature: Callable[[], Any],
    *,
    callback: bool = False,
    names: Callable[[], dict[str, Any]] = dict,
    modules: Iterable[str] = (),
) -> Any:
    """``function`` in machine code, for the one signature that ``variant`` stands for.

    ``callback`` asks for a C function with an ``address``. ``names`` gives further globals of the
    function, and ``modules`` the modules that those come from.
    """
    key = (function.__qualname__, variant)
    with _LOCK:
        if key not in _READY:
            digest = _digest([function.__module__, *modules])
            copy = FunctionType(function.__code__, function.__globals__ | names())
            stem = f"{function.__name__}_{variant}_{_processor()}_v"
            copy.__qualname__ = stem + (digest or "")
            _READY[key] = _load(copy, signature(), callback, stem if digest else None)
        return _READY[key]


def cache_folders() -> frozenset[Path | None]:
    """Where the code that this process has used is stored. None stands for any that is not."""
    return frozenset(_FOLDERS)


def _load(function: FunctionType, signature: Any, callback: bool, stem: str | None) -> Any:
    import numba
    from filelock import FileLock
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, event: Any) -> None:
            _announce()

        def on_end(self, event: Any) -> None:
            pass

    def build(cached: bool) -> Any:
        with event.install_listener("numba:run_pass", Announcer()):
            if callback:
                return numba.cfunc(signature, cache=cached, **OPTIONS)(function)
            return numba.njit(signature, cache=cached, nogil=True, **OPTIONS)(function)

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("gridemos needs Numba's compiler: unset NUMBA_DISABLE_JIT.")
    # Numba raises RuntimeError where it finds no folder that it can write to.
    with suppress(OSError, RuntimeError):
        if stem is not None:
            folder = Path(str(numba.njit(cache=True)(function).stats.cache_path))
            with FileLock(folder / f"{stem}.lock"):
                _remove(p for p in folder.glob(f"*.{stem}*") if function.__qualname__ not in p.name)
                _copy_from_read_only(function, folder)
                try:
                    found = build(True)
                except (EOFError, pickle.UnpicklingError):
                    _remove(folder.glob(f"*.{stem}*"))
                    found = build(True)
            _FOLDERS.add(folder)
            return found
    _FOLDERS.add(None)
    return build(False)


def _copy_from_read_only(function: FunctionType, folder: Path) -> None:
    """Numba passes over a cache that it cannot write to, such as that of a container's image."""
    from numba.core import config

    pattern, chosen = f"*.{function.__qualname__}-*.nb?", config.CACHE_DIR  # type: ignore[attr-defined]
    beside = Path(function.__code__.co_filename).parent / "__pycache__"
    for path in Path(chosen).glob(f"*/{pattern}") if chosen else beside.glob(pattern):
        if not (folder / path.name).exists():
            shutil.copyfile(path, folder / path.name)


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


@cache
def _announce() -> None:
    # As a warning, because Python shows nothing below that level unless logging is configured.
    logging.getLogger("gridemos").warning(
        "Compiling the gridemos kernels for this machine. This takes some seconds; later runs "
        "reuse the result if it can be stored (NUMBA_CACHE_DIR says where)."
    )


def _short_hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _processor() -> str:
    """Stands for what Numba compiles for: this processor, or the one that its settings name."""
    from llvmlite import binding
    from numba.core import codegen, config

    name, features = (getattr(config, setting) for setting in ("CPU_NAME", "CPU_FEATURES"))
    host = binding.get_host_cpu_name(), codegen.get_host_cpu_features()
    return _short_hash(
        binding.get_process_triple(), name or host[0], host[1] if features is None else features
    )


def _imported(path: Path, source: str) -> Iterator[Path]:
    """The files in core that a source imports, by absolute or relative names."""
    for origin, listed in _IMPORT.findall(source):
        depth = len(origin) - len(origin.lstrip("."))
        root = path.parents[depth - 1] if 0 < depth <= len(path.parents) else _CORE.parents[1]
        for name in ("", *re.findall(r"\w[\w.]*", listed)):
            module = root.joinpath(*f"{origin}.{name}".split("."))
            yield from _AS_IMPORTED.keys() & {Path(f"{module}.py"), module / "__init__.py"}


def _digest(modules: Iterable[str]) -> str | None:
    """A digest of the compiler's version, these modules and all that they import from core.

    None if a source is missing or has changed since import, and so may not be the code that runs.
    """
    import llvmlite
    import numba

    files = [getattr(sys.modules.get(name), "__file__", None) for name in modules]
    waiting = [Path(__file__), *(Path(file or "") for file in files)]
    sources: dict[Path, bytes] = {}
    while waiting:
        path = waiting.pop()
        if path in sources:
            continue
        if not path.is_file():
            return None
        sources[path] = source = path.read_bytes()
        if source != _AS_IMPORTED.get(path, source):
            return None
        waiting += _imported(path, source.decode())
    return _short_hash(numba.__version__, llvmlite.__version__, sorted(sources.values()))

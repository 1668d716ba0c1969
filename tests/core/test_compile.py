"""The compile cache, seen from separate processes."""

import os
import shutil
import subprocess
import sys

import pytest

from gridemos.core import compile as compile_module
from tests.core.kernel_support import fit, synthetic_cases

FUNCTION = """
from gridemos.core.middle import FACTOR

def scaled(x):
    return FACTOR * x
"""
USE = """
from gridemos.core.compile import compiled
from gridemos.core.function import scaled
{meanwhile}
print(compiled(scaled, "int", lambda: "int64(int64)")(7))
"""


@pytest.fixture
def package(tmp_path):
    """The real cache and one small function, which reaches its constant by every kind of import."""
    core = tmp_path / "gridemos/core"
    core.mkdir(parents=True)
    shutil.copy(compile_module.__file__, core)
    (core.parent / "__init__.py").touch()
    (core / "__init__.py").touch()
    (core / "function.py").write_text(FUNCTION)
    (core / "middle.py").write_text("from .inner import base\nFACTOR = base.FACTOR")
    (core / "inner").mkdir()
    (core / "inner/__init__.py").write_text("from . import last\nbase = last.base")
    (core / "inner/last.py").write_text("import gridemos.core.base as base")
    (core / "base.py").write_text("FACTOR = 2")
    return core


def start(package, meanwhile="", **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    return subprocess.Popen(
        [sys.executable, "-c", USE.format(meanwhile=meanwhile)],
        cwd=package.parents[1],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def outcome(process):
    """The answer, and how often the process said that it was compiling."""
    output, messages = process.communicate()
    assert process.returncode == 0, messages
    return int(output), messages.count("Compiling")


def test_of_simultaneous_processes_one_compiles(package):
    processes = [start(package) for _ in range(3)]
    assert sorted(map(outcome, processes)) == [(14, 0), (14, 0), (14, 1)]


def test_a_changed_dependency_is_compiled_again(package):
    assert outcome(start(package)) == (14, 1)
    # The process that is running while the file changes must not store its old code as new.
    change = f"open({str(package / 'base.py')!r}, 'w').write('FACTOR = 30')"
    assert outcome(start(package, change)) == (14, 1)
    assert outcome(start(package)) == (210, 1)
    (index,) = package.glob("__pycache__/*.nbi")
    index.write_bytes(b"")
    assert outcome(start(package)) == (210, 1)


def test_unlike_processors_share_no_file(package):
    """Numba reuses a file's name when its index is stale, whichever processor's code it holds."""

    def stored():
        return {path: path.read_bytes() for path in package.glob("__pycache__/*.nb?")}

    older_numba = "import numba; numba.__version__ = '0.1'"
    assert outcome(start(package, older_numba, NUMBA_CPU_NAME="generic")) == (14, 1)
    before = stored()
    assert outcome(start(package)) == (14, 1)
    assert before.items() < stored().items()
    assert len(stored()) == 2 * len(before) == 4


def test_a_read_only_cache_is_used(package, tmp_path):
    image, home = str(tmp_path / "image"), str(tmp_path / "home")
    assert outcome(start(package, NUMBA_CACHE_DIR=image)) == (14, 1)
    # Permissions do not stop an administrator, so Numba's probe of each folder is made to fail.
    read_only = (
        "import tempfile; probe = tempfile.TemporaryFile\n"
        f"tempfile.TemporaryFile = lambda dir: probe(dir=dir if {home!r} in dir else dir + '/none')"
    )
    assert outcome(start(package, read_only, NUMBA_CACHE_DIR=image, XDG_CACHE_HOME=home)) == (14, 0)
    assert len(list((tmp_path / "home").rglob("*.nb?"))) == 2


def test_no_writable_folder(package):
    # Files in place of the folders, since permissions do not stop an administrator.
    blocked = package / "__pycache__"
    blocked.touch()
    assert outcome(start(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))) == (14, 1)


def test_importing_loads_no_compiler_and_a_second_process_compiles_nothing(request):
    expected = fit("tn", "crps", *synthetic_cases(30, 1)).score.item()
    code = (
        "import sys\n"
        "from tests.core.kernel_support import fit, synthetic_cases\n"
        "import gridemos.core.statistics\n"
        "assert 'gridemos.core.solver.driver' not in sys.modules\n"
        "print(fit('tn', 'crps', *synthetic_cases(30, 1)).score.item())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=request.config.rootpath, capture_output=True, text=True
    )
    assert done.stderr == ""
    assert float(done.stdout) == expected

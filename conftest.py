"""Shared by the tests and by the examples in docstrings."""

import gc
import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests run side by side, so idle BLAS threads would only spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare each garbage collection the imported modules and the collected tests."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _examples_run_in_an_empty_folder(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem) or request.path.name == "test_manual.py":
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))

"""``gridemos compile``."""

from gridemos.core import compile as compile_module


def test_it_loads_all_that_a_later_run_needs(command, pair, monkeypatch):
    monkeypatch.setattr(compile_module, "_READY", {})
    monkeypatch.setattr(compile_module, "_FOLDERS", set())
    assert "The code for this processor is in" in command("compile --model ln").out
    ready = set(compile_module._READY)
    command(f"calibrate {pair} --model ln --window 20 -o one.nc")
    command(f"calibrate {pair} --model ln --predictors season --shrinkage 5 --site-bias -o two.nc")
    assert set(compile_module._READY) == ready


def test_it_fails_where_nothing_can_be_stored(command, monkeypatch):
    monkeypatch.setattr(compile_module, "_FOLDERS", {None})
    assert "NUMBA_CACHE_DIR" in command("compile", status=1).err

"""What a kill, or a second update that no lock holds back, does at each step of a commit."""

import errno
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
import xarray as xr

from gridemos.cli import main
from gridemos.errors import InputError
from gridemos.io.results import open_result
from gridemos.io.store import contents
from gridemos.io.store.transaction import transact
from gridemos.io.update import update
from gridemos.io.write import write
from tests.io.store.daily import RUN, SHORT, assert_equals_hindcast, content

fcntl = pytest.importorskip("fcntl")


@contextmanager
def before_each_rename(action):
    """Every change to a store is a rename. ``action`` gets its two paths, and may rename freely."""
    replace, busy = os.replace, []

    def watched(source, target):
        if not busy:
            busy.append(True)
            action(Path(source), Path(target))
            busy.clear()
        replace(source, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", watched)
        yield


def staged(path):
    return ".unfinished" in path.parts


def files(store):
    return {path: data for path, data in content(store).items() if data is not False}


def without_staged_files(folder, names):
    return names if Path(folder).name.startswith("update-") else []


@pytest.mark.parametrize("case", ["first", "joining"])
def test_the_command_recovers_from_a_kill_at_every_step(tmp_path, data, monkeypatch, case):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(contents, "_MOST_SHARED_ROWS", 8)
    names = ["a", "b", "c", "longer"]
    forecast, observations = (cube.assign_coords(station=names) for cube in data)
    write(forecast[:21, 1], "fc.nc")
    write(observations, "obs.nc")
    store, states = tmp_path / "store", []
    if case == "joining":
        first = forecast[:20, 1, :, :3].assign_coords(station=names[:3])
        update(store, first, observations, **SHORT)
    before = files(store)

    def command(path):
        line = "fc.nc --obs obs.nc --window 8 --min-cases 5 --runs latest --quiet"
        assert main(["update", str(path), *line.split()]) == 0

    def copy_as_a_kill_leaves_it(source, target):
        if not (staged(source) and staged(target)):
            copy = tmp_path / f"killed-{len(states)}"
            states.append(shutil.copytree(store, copy, False, without_staged_files, os.link))

    with before_each_rename(copy_as_a_kill_leaves_it):
        command(store)
    after, expected = files(store), open_result(store).load()
    committed = [
        files(state).get(Path(".zmetadata")) == after[Path(".zmetadata")] for state in states
    ]
    assert committed == sorted(committed)
    commit = committed.index(True)
    assert 15 < commit < len(states) - 15

    for step, state in enumerate(states):
        if step in (0, commit // 2, commit - 1, commit, len(states) - 1):
            if case == "joining":
                assert (
                    open_result(state)["station"].values.tolist() == names[: 3 + (step >= commit)]
                )
            command(state)
            xr.testing.assert_equal(open_result(state), expected)
            assert files(state).keys() == after.keys()
            continue
        # The other steps are too many to fit again. An update begins with this recovery.
        transact(state, lambda change: None, wait=0)
        found = files(state)
        if step >= commit:
            assert found == after
        elif case == "first":
            assert list(found) == [Path(".gridemos-store")]
        else:
            assert found.keys() == before.keys()
            assert found[Path(".zmetadata")] == before[Path(".zmetadata")]


def test_text_that_was_widened_in_vain_is_narrowed_for_other_readers(store, data):
    forecast, observations = data
    update(store, forecast[:20, ..., :3], observations, **SHORT)
    expected = open_result(store).load()

    def stop(source, target):
        if target.name == ".zmetadata":
            raise KeyboardInterrupt

    longer = forecast[20].assign_coords(station=[*expected["station"].values, "much longer"])
    with before_each_rename(stop), pytest.raises(KeyboardInterrupt), pytest.warns(match="joined"):
        update(store, longer, None)
    xr.testing.assert_equal(xr.open_zarr(store, group="predictions"), expected)


MOMENTS = {
    "staging": lambda source, target: True,
    "moving": lambda source, target: not staged(target) and target.parent.name == "tn_slope",
    "committing": lambda source, target: target.name == ".zmetadata",
    "pruning": lambda source, target: not staged(source),
}


@pytest.mark.parametrize("moment", MOMENTS)
def test_no_run_is_lost_where_locks_hold_nobody_back(store, data, monkeypatch, moment):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(contents, "_MOST_SHARED_VALUES", 8)
    forecast, observations = data[0][:22, 2], data[1]  # at 48 h, neither run trains the other
    update(store, forecast[:20], observations, **SHORT)
    others = [forecast[21]]

    def overtake(source, target):
        if others and MOMENTS[moment](source, target):
            update(store, others.pop(), observations)

    with before_each_rename(overtake):
        update(store, forecast[20], observations)
    assert not others
    assert_equals_hindcast(store, forecast, observations, **SHORT)
    assert not (store / ".unfinished").exists()


def test_an_overtaken_update_that_may_not_wait_says_so(seeded, data, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    others = [data[0][21]]
    with (
        before_each_rename(lambda *_: others and update(seeded, others.pop(), None)),
        pytest.raises(InputError, match="this update stored nothing"),
    ):
        update(seeded, data[0][20], None, wait=0)
    assert open_result(seeded)[RUN].equals(data[0].drop_isel({RUN: 20})[:21][RUN])

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from gridemos.errors import InputError
from gridemos.io.results import open_result
from gridemos.io.update import update
from gridemos.io.write import write_many

killing = pytest.importorskip("tests.io.killing", reason="needs fork and resource limits")
numbers = killing.numbers

RUN = "forecast_reference_time"
PARTS = ("predictions", "coefficients")


# One change in so many gets a kill. GRIDEMOS_TEST_EVERY_KILL=1 tries them all, in some minutes.
STRIDES = {"replace": 11, "two_renames": 3, "create": 7, "next_day": 41, "first_day": 149}
JOBS = {
    "replace": killing.replace_both,
    "two_renames": killing.replace_without_exchange,
    "create": killing.create_both,
    "next_day": killing.add_a_day,
    "first_day": killing.add_a_day_by_command,
}


@pytest.fixture(scope="module")
def harmed(tmp_path_factory):
    """For each case, the folders that killed attempts and full disks leave behind."""
    root = tmp_path_factory.mktemp("harmed")
    start = {case: root / case / "start" for case in JOBS}
    for folder in start.values():
        folder.mkdir(parents=True)
    old = [start["replace"] / "a.zarr", start["replace"] / "b.nc", start["two_renames"] / "a.zarr"]
    write_many(dict.fromkeys(old, numbers(0)))
    forecast, observations = killing.daily_data()
    write_many({root / "fc.nc": forecast[16], root / "obs.nc": observations})
    update(start["next_day"] / "store", forecast[:16], observations[:15], window=6, min_cases=5)
    strides = dict.fromkeys(JOBS, 1) if os.environ.get("GRIDEMOS_TEST_EVERY_KILL") else STRIDES
    trials = [f"{root / case}:{job.__name__}:{strides[case]}" for case, job in JOBS.items()]
    command = [sys.executable, "-m", "tests.io.killing", *trials]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])

    def left_by(case):
        killed, full = (sorted((root / case).glob(f"{kind}-*")) for kind in ("killed", "full"))
        assert len(killed) > 2
        assert full
        return killed, full

    return left_by


def version(path):
    """Which of the two seeds a file holds, whole."""
    with open_result(path) as result:
        (seed,) = (seed for seed in (0, 1) if result["wind"].equals(numbers(seed)))
    return seed


@pytest.mark.parametrize(
    ("case", "names"), [("replace", ["a.zarr", "b.nc"]), ("two_renames", ["a.zarr"])]
)
def test_replacing_is_all_or_nothing(harmed, case, names):
    killed, full = harmed(case)
    for name in names:
        versions = [version(folder / name) for folder in killed]
        assert versions == sorted(versions)
        assert set(versions) == {0, 1}
        assert {version(folder / name) for folder in full} == {0}
    assert all(sorted(os.listdir(folder)) == names for folder in full)
    if case == "replace" and sys.platform == "linux":
        assert all((folder / "a.zarr/.zmetadata").exists() for folder in killed)
    for folder in killed + full:
        JOBS[case](folder)
        assert sorted(os.listdir(folder)) == names
        assert version(folder / "a.zarr") == 1


def test_a_kill_between_the_two_renames_loses_nothing(tmp_path):
    path = tmp_path / "a.zarr"
    write_many({path: numbers(0)})
    (tmp_path / ".a.zarr.unfinished").mkdir()
    path.rename(tmp_path / ".a.zarr.unfinished/previous")
    assert version(path) == 0
    with pytest.raises(InputError, match="exists"):
        write_many({path: numbers(1)})
    write_many({path: numbers(1)}, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


def test_a_first_write_can_be_resumed_from_any_point(harmed):
    killed, full = harmed("create")
    for folder in killed + full:
        paths = [folder / "a.zarr", folder / "b.nc"]
        assert all(version(path) == 1 for path in paths if path.exists())
        if all(path.exists() for path in paths):
            continue  # the work was done
        with pytest.raises(InputError, match=r"unfinished|does not exist"):
            open_result(paths[1])
        killing.create_both(folder)
        assert sorted(folder.iterdir()) == paths
        assert [version(path) for path in paths] == [1, 1]


@pytest.mark.parametrize(("case", "runs_before"), [("next_day", 16), ("first_day", 0)])
def test_an_update_is_all_or_nothing(harmed, case, runs_before):
    killed, full = harmed(case)
    unharmed = killed[0].parent / "unharmed/store"
    expected = {part: open_result(unharmed, part=part).load() for part in PARTS}
    lengths = set()
    for store in (folder / "store" for folder in killed + full):
        if (store / ".zmetadata").exists():
            held = {part: open_result(store, part=part) for part in PARTS}
            (length,) = {result.sizes[RUN] for result in held.values()}
            for part in PARTS:
                xr.testing.assert_equal(held[part], expected[part].isel({RUN: slice(length)}))
        else:
            length = 0
        lengths.add(length)
        JOBS[case](store.parent)
        assert chunks_and_names(store) == chunks_and_names(unharmed)
    assert lengths == {runs_before, runs_before + 1}


def chunks_and_names(store):
    """Every path, with the bytes of the chunks; the metadata holds the time of writing."""
    return {
        path.relative_to(store): path.name[0].isdigit() and path.read_bytes()
        for path in store.rglob("*")
    }


def test_a_worker_that_dies_changes_nothing(tmp_path):
    from distributed import Client, LocalCluster

    def die_once(block, block_id=None):
        if block_id == (1, 1) and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    numbers(1).to_netcdf(tmp_path / "in.nc")
    paths = [tmp_path / "a.zarr", tmp_path / "b.nc"]
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster),
        xr.open_dataarray(tmp_path / "in.nc", chunks={"y": 1, "x": 1000}) as source,
    ):
        result = source.copy(data=source.data.map_blocks(die_once, meta=source.data._meta))
        count = write_many(dict.fromkeys(paths, result), also=result.count())
    assert (tmp_path / "died").exists()
    assert count == numbers(1).size
    assert [version(path) for path in paths] == [1, 1]

import re

import fsspec
import numpy as np
import pytest
import xarray as xr

from gridemos.errors import InputError
from gridemos.io.results import open_result
from gridemos.io.write import write
from tests.support import no_compute

RESULT = xr.Dataset(
    {
        "tn_location": (("y", "x"), np.random.default_rng(0).normal(size=(40, 40))),
        "status": ("y", np.zeros(40, "i1"), {"flag_values": [0, 1], "flag_meanings": "a b"}),
    }
)


@pytest.fixture(params=[".nc", ".zarr"])
def path(request, tmp_path):
    path = tmp_path / f"result{request.param}"
    write(RESULT.chunk(y=20), path)
    return path


def test_opening_is_lazy_and_keeps_flags(path):
    with no_compute():
        result = open_result(path)
    with result:
        assert result["tn_location"].chunks == ((20, 20), (40,))
        assert result["status"].attrs["flag_values"].dtype == np.int8


def test_urls_are_read(path):
    memory = fsspec.filesystem("memory")
    memory.put(str(path), f"/results/{path.name}", recursive=True)
    try:
        with open_result(f"memory://results/{path.name}") as result:
            xr.testing.assert_equal(result, RESULT)
    finally:
        memory.rm("/results", recursive=True)


def test_a_newer_format_is_refused_by_name(path):
    newer = RESULT.assign_attrs(gridemos_format=99)
    if path.suffix == ".nc":
        newer.to_netcdf(path)
    else:
        newer.to_zarr(path, mode="w", zarr_format=2)
    with pytest.raises(InputError, match=f"{path.name}.*gridemos_format = 99"):
        open_result(path)


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_file_is_named(path, share):
    file = path / "tn_location/1.0" if path.is_dir() else path
    content = file.read_bytes()
    file.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=re.escape(str(file))):
        open_result(path)


@pytest.mark.parametrize("damage", ["chunk", "metadata"])
def test_a_half_copied_store_is_not_read_as_gaps(tmp_path, damage):
    write(RESULT.chunk(y=20), tmp_path / "result.zarr")
    if damage == "chunk":
        (tmp_path / "result.zarr/tn_location/0.0").unlink()
    else:
        (tmp_path / "result.zarr/.zmetadata").write_text('{"meta')
    with pytest.raises(InputError, match=r"result\.zarr.*truncated"):
        open_result(tmp_path / "result.zarr")


def test_other_paths_are_refused(tmp_path, path):
    with pytest.raises(InputError, match="does not exist"):
        open_result(tmp_path / "absent.nc")
    with pytest.raises(InputError, match="no Zarr metadata"):
        open_result(tmp_path)
    with pytest.raises(InputError, match="is not one"):
        open_result(path, part="coefficients")

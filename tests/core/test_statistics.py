import warnings
from functools import partial

import numpy as np
import pytest

from gridemos.core.statistics import reduce_members
from gridemos.errors import InputError


def synthetic_members(size, dtype, shape=(7, 90)):
    rng = np.random.default_rng(size)
    members = rng.gamma(4, 2, (size, *shape)).astype(dtype)
    members[rng.random(members.shape) < 0.2] = np.nan
    members[:, 0, 0] = np.nan
    return members


@pytest.mark.parametrize("size", [1, 2, 3, 8, 11, 21, 51])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_statistics_agree_with_numpy(size, dtype):
    members = synthetic_members(size, dtype)
    groups = np.arange(size) % 3
    found = reduce_members(members, 0, groups, 3, median=True)
    exact = members.astype(float)
    with warnings.catch_warnings(action="ignore"):
        expected = [
            np.nanmean(exact, 0),
            np.nanvar(exact, 0, ddof=1),
            np.nanmedian(exact, 0),
            *(np.nanmean(exact[groups == group], 0) for group in range(3)),
        ]
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_layout_and_block_shape_change_no_bit(axis):
    members = synthetic_members(20, np.float32)

    def reduce(values, axis):
        return reduce_members(values, axis, np.arange(20) > 0, 2, median=True)

    expected = reduce(members, 0)
    moved = np.moveaxis(members, 0, axis)
    for layout in (moved, moved.copy("C"), moved.copy("F"), moved.astype(">f4")):
        np.testing.assert_array_equal(reduce(layout, axis), expected)
    np.testing.assert_array_equal(reduce(members[:, ::-2, 3:8], 0), expected[:, ::-2, 3:8])
    np.testing.assert_array_equal(reduce(members[:, 2, 5], 0), expected[:, 2, 5])
    assert members.flags.writeable


def test_implausible_members_count_as_missing():
    members = [0, 2, 7, -999, np.inf, 1e20]
    found = reduce_members(members, 0, [0] * 6, 1, median=True, valid_range=(0, 7))
    np.testing.assert_array_equal(found, [3, 13, 2])
    assert reduce_members([1, -np.inf, np.inf], 0, [0] * 3, 1)[0] == 1


def test_empty_blocks_keep_their_shape():
    assert reduce_members(np.empty((4, 5, 0)), 1, [0] * 5, 1).shape == (2, 4, 0)


def test_wrong_groups_are_refused():
    with pytest.raises(InputError, match="3 members"):
        reduce_members(np.ones(3), 0, [0, 1, 2], 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("value", "refused"), [(np.nan, False), (99.0, False), (99.1, True), (-1, True), (np.inf, True)]
)
def test_a_single_value_out_of_range_is_reported(dtype, value, refused):
    for point in (0, 271, 272, 629):
        members, calls = synthetic_members(5, dtype).reshape(5, -1), []
        members[3, point] = value
        report = partial(calls.append, point)
        reduce_members(members, 0, [0] * 5, 1, valid_range=(0, 99), if_refused=report)
        assert calls == [point] * refused

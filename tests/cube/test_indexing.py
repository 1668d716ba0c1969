import dask.array as da
import numpy as np
import pytest

from gridemos.cube.indexing import take_blocks


def random_chunks(rng, size):
    edges = np.union1d([0, size], rng.integers(0, size, 3))
    return tuple(np.diff(edges).tolist())


@pytest.mark.parametrize("seed", range(20))
def test_taking_blocks_is_indexing_with_gaps(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(3, 7, 5, 6))
    lazy = da.from_array(values, (3, random_chunks(rng, 7), random_chunks(rng, 5), (2, 4)))
    rows, columns = rng.integers(-1, 7, (4, 6)), rng.integers(-1, 5, 6)
    expected = np.where(((rows < 0) | (columns < 0))[..., None], np.nan, values[:, rows, columns])
    chunks = (random_chunks(rng, 4), random_chunks(rng, 6))

    cut = ((1, 2), *lazy.chunks[1:3], (2, 1, 3))
    taken = take_blocks(lazy, (rows, columns), chunks, axis=1, cut=cut)
    assert taken.chunks == ((1, 2), *chunks, (2, 1, 3))
    np.testing.assert_array_equal(taken, expected)
    np.testing.assert_array_equal(take_blocks(values, (rows, columns), axis=1), expected)

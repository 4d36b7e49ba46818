"""The memory of a chunk is used again, but never while anything refers to it."""

import jax
import numpy as np
import pytest

from jaxvol.data import buffers
from jaxvol.data.buffers import aligned_zeros, copy_transposed

CHUNK = 4216, 1032


def test_a_released_chunk_comes_back_as_zeros():
    first = aligned_zeros(*CHUNK)
    first[:], address = 7.0, first.ctypes.data
    del first
    assert buffers._spare
    second = aligned_zeros(*CHUNK)
    assert second.ctypes.data == address
    assert address % 64 == 0
    assert not second.any()


@pytest.mark.parametrize("keep", [lambda x: x[5:9].T, jax.device_put], ids=["view", "jax"])
def test_a_chunk_in_use_is_left_alone(keep, float64):
    first = aligned_zeros(*CHUNK)
    first[:] = 7.0
    kept = keep(first)
    del first
    others = [aligned_zeros(*CHUNK) for _ in range(3)]
    assert (np.asarray(kept) == 7).all()
    assert not any(x.any() for x in others)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("columns", [range(3, 440), range(7, 8), [449, 0, 12]])
def test_columns_become_rows(order, columns):
    source = np.array(np.random.default_rng(0).normal(size=(300, 450)), np.float32, order=order)
    target = np.zeros((len(columns), 300))
    copy_transposed(target, source, columns)
    np.testing.assert_array_equal(target, source[:, list(columns)].T)

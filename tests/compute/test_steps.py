import pickle
from typing import NamedTuple
from unittest import mock

import dask.array as da
import numpy as np
from hypothesis import given, strategies as st

from lumimage.compute.lazy import at, fold_points, labelled, map_points, plane, step
from lumimage.physics import blocks

STACK = labelled(da.from_array(np.arange(24.0).reshape(3, 4, 2), chunks=(1, 3, 2)))


class Pair(NamedTuple):
    weight: float
    image: np.ndarray


def weighted(pairs, floor, scale):
    return scale * sum(one.weight * one.image for one in pairs) - floor


def added(total, image):
    return image if total is None else total + image


def test_a_step_gets_its_blocks_by_name_wherever_they_stand():
    floor, pairs = np.ones((4, 2)), [Pair(2.0, at(STACK, 0)), Pair(3.0, at(STACK, 2))]
    one = step(weighted, scale=10, floor=plane(floor, STACK), pairs=pairs)
    result = map_points("test", [pickle.loads(pickle.dumps(one))], STACK).values[0]
    np.testing.assert_array_equal(result, 10 * (2 * STACK.values[0] + 3 * STACK.values[2]) - 1)


def test_a_fold_hands_its_state_on_first():
    steps = [step(added, image=at(STACK, point)) for point in range(3)]
    (total,) = fold_points("test", steps, lambda state: [state], [float], STACK)
    np.testing.assert_array_equal(total.values, STACK.values.sum(axis=0))


@given(st.integers(0, 3), st.integers(1, 4), st.integers(0, 1), st.integers(1, 2))
def test_within_a_box_maps_and_folds_are_the_same_and_nan_beyond_it(top, height, left, tile_pixels):
    box, expected = np.s_[top : min(top + height, 4), left:2], np.full(STACK.shape, np.nan)
    expected[:, *box] = STACK.values[:, *box]
    floor, images = plane(np.ones((4, 2)), STACK), [at(STACK, point) for point in range(3)]
    steps = [step(weighted, pairs=[Pair(2.0, image)], floor=floor, scale=1) for image in images]
    sums = [step(added, image=image) for image in images]
    with mock.patch.object(blocks, "BLOCK_PIXELS", tile_pixels):
        np.testing.assert_array_equal(map_points("test", steps, STACK, within=box), 2 * expected - 1)
        (total,) = fold_points("test", sums, lambda state: [state], [float], STACK, within=box)
        np.testing.assert_array_equal(total, expected.sum(axis=0))

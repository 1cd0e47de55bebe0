import pickle
from typing import NamedTuple
from unittest import mock

import dask.array as da
import numpy as np
import xarray as xr
from hypothesis import given, strategies as st

from lumimage.compute.execution import compute
from lumimage.compute.lazy import at, fold_points, labelled, map_points, plane, sample_mean, step
from lumimage.physics import blocks
from lumimage.results.store import MapStore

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


def boxed(source, box):
    return map_points(
        "test", [step(added, total=None, image=at(source, i)) for i in range(3)], STACK, within=box
    )


def test_a_map_within_a_box_serves_steps_within_another_and_means_and_files(tmp_path):
    first = boxed(STACK, np.s_[1:3, 1:2])
    maps = xr.Dataset(
        {"first": first, "wider": boxed(first, np.s_[0:4, 0:2]), "last": boxed(STACK, np.s_[3:4, 0:1])}
    )
    expected = np.full((2, *STACK.shape), np.nan)
    expected[0, :, 1:3, 1], expected[1, :, 3, 0] = STACK.values[:, 1:3, 1], STACK.values[:, 3, 0]
    compute(MapStore.create(tmp_path / "maps.zarr", maps).writes(maps))
    np.testing.assert_array_equal(
        xr.open_zarr(tmp_path / "maps.zarr")[list(maps)].to_dataarray(), expected[[0, 0, 1]]
    )
    np.testing.assert_array_equal(sample_mean(first), np.nanmean(expected[0], axis=(1, 2)))


def test_a_map_that_is_changed_in_place_is_no_longer_taken_to_end_at_its_box():
    changed = boxed(STACK, np.s_[1:3, 1:2])
    changed.data[:, 0, 0] = 100
    np.testing.assert_allclose(sample_mean(changed), np.nanmean(changed.values, axis=(1, 2)))

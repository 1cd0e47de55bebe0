import threading
from itertools import pairwise

import dask
import dask.array as da
import numpy as np
import pytest

from lumimage.compute import pacing
from lumimage.compute.execution import compute
from lumimage.compute.lazy import from_tasks

GRID = da.from_array(np.arange(60.0).reshape(6, 10), chunks=(4, 3))


@pytest.mark.parametrize(
    "work",
    [
        GRID.rechunk((5, 5))[::-1, [7, 1, 2]],
        da.concatenate([GRID, da.ones((2, 10))]).reshape(-1).cumsum(0),
        da.nanmedian(da.where(GRID > 3, GRID, np.nan), axis=0) + GRID.std() + GRID.argmax(),
        GRID.map_overlap(np.roll, depth=1, boundary="reflect", shift=1) @ GRID.T,
        GRID.map_blocks(lambda block, block_id: block + sum(block_id), dtype=float),
        da.histogram(GRID, bins=4, range=(0, 60))[0],
        dask.delayed(sum)([dask.delayed(dict)(a=1, b=GRID.sum())["b"], 2]),
    ],
)
def test_whatever_dask_builds_gives_what_dask_gives(work):
    shares = []
    np.testing.assert_array_equal(compute([work], progress=shares.append)[0], work.compute())
    assert shares == sorted(shares)
    assert 0.99 < shares[-1] <= 1


def test_an_error_is_raised_once_the_running_tasks_have_ended():
    running, failing, ended = threading.Event(), threading.Event(), []

    def fail():
        running.wait()
        failing.set()
        raise ZeroDivisionError

    def other():
        running.set()
        ended.append(failing.wait())

    with dask.config.set(num_workers=2), pytest.raises(ZeroDivisionError):
        compute([dask.delayed(fail)(), dask.delayed(other)()])
    assert ended == [True]


def test_slow_tasks_make_up_most_of_the_progress():
    quick, name, shares = da.ones(200, chunks=1).sum().reshape(1), "fit" + pacing.SLOW, []
    slow = from_tasks(name, {(name, 0): (abs, (quick.name, 0))}, ((1,),), float, [quick])
    compute([slow], progress=shares.append)
    assert max(after - before for before, after in pairwise(shares)) == pytest.approx(0.8, abs=0.01)

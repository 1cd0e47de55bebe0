from itertools import pairwise

import dask.array as da
import pytest

from lumimage.compute import pacing
from lumimage.compute.execution import compute
from lumimage.compute.lazy import from_tasks


@pytest.mark.parametrize("changed", [{}, {"ready": tuple}, {"renamed": dict}])
def test_an_unfamiliar_scheduler_runs_unpaced_with_the_same_result(monkeypatch, changed):
    held, shares, hold_back = [], [], pacing.Pacing.hold_back
    monkeypatch.setattr(pacing, "_STATE", {**pacing._STATE, **changed})
    monkeypatch.setattr(pacing.Pacing, "hold_back", lambda *both: held.append(hold_back(*both)))
    assert compute([da.arange(100, chunks=7).sum()], progress=shares.append) == (4950,)
    assert len(held) == (0 if changed else 1)
    assert shares == sorted(shares)
    assert 0.5 < shares[-1] <= 1


def test_slow_tasks_make_up_most_of_the_progress():
    quick, name, shares = da.ones(200, chunks=1).sum().reshape(1), "fit" + pacing.SLOW, []
    slow = from_tasks(name, {(name, 0): (abs, (quick.name, 0))}, ((1,),), float, [quick])
    compute([slow], progress=shares.append)
    assert max(after - before for before, after in pairwise(shares)) == pytest.approx(0.8, abs=0.01)

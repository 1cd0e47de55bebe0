import tempfile
import weakref
from contextlib import closing
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from builders import run
from hypothesis import given, strategies as st

from lumimage.compute import execution, spill
from lumimage.compute.spill import Spill

SHAPE, BYTES = (1, 256, 256), 1 << 18


@pytest.fixture(autouse=True, scope="module")
def only_the_budget_counts():
    with mock.patch.object(spill, "_ALWAYS_HELD", 0):
        yield


@given(st.lists(st.tuples(st.sampled_from(["set", "get", "delete"]), st.integers(0, 5)), max_size=40))
def test_it_holds_what_a_dict_would(actions):
    with closing(Spill(2 * BYTES)) as held:
        plain = {}
        for number, (action, key) in enumerate(actions):
            if key not in plain:
                held[key] = plain[key] = np.full(SHAPE, number, "f4" if key % 2 else "f8")
            elif action == "delete":
                del held[key], plain[key]
            else:
                np.testing.assert_array_equal(held[key], plain[key], strict=True)
            assert set(held) == set(plain)


def test_a_frame_leaves_the_memory_with_all_its_chunks():
    with closing(Spill(3 * BYTES)) as held:
        frame = np.ones((512, 256), "f4")
        first = weakref.ref(frame)
        held["top"], held["bottom"] = frame[np.newaxis, :256], frame[np.newaxis, 256:]
        del frame
        held["next"] = np.zeros(SHAPE, "f8")
        assert first() is None
        assert held["top"].sum() == held["bottom"].sum() == 256**2


def test_frames_stay_in_memory_if_the_disk_refuses(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    held = Spill(0)
    held["a"] = frame = np.ones(SHAPE, "f4")
    assert held["a"] is frame


def test_spilling_and_chunks_change_no_map(test_images, monkeypatch):
    (whole,) = execution.compute([run(test_images / "cigs_cell").maps])
    monkeypatch.setattr(execution, "_HELD_BYTES", 50_000)
    monkeypatch.setattr(spill, "_SMALLEST", 1)
    (spilled,) = execution.compute([run(test_images / "cigs_cell", compute__chunk_rows=20).maps])
    xr.testing.assert_equal(spilled, whole)

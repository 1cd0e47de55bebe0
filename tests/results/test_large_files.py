import errno
import os

import numpy as np
import pytest

from lumimage.results import large_files

needs_direct = pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="only Linux writes past its cache")


@pytest.fixture
def speeds(monkeypatch):
    own = large_files.Speeds()
    monkeypatch.setattr(large_files, "_speeds", lambda _: own)
    monkeypatch.setattr(large_files, "_LARGE", 1)
    monkeypatch.setattr(large_files, "_staging", type(large_files._staging)())
    return own


@needs_direct
@pytest.mark.parametrize("count", [1, 1024, 1025, 5000])
def test_both_ways_write_the_same_bytes(tmp_path, speeds, monkeypatch, count):
    values = large_files.staging((count, 1), np.dtype("f4"))
    np.random.default_rng(0).random(out=values, dtype="f4")
    for direct in (False, True):
        monkeypatch.setattr(speeds, "next_is_direct", lambda direct=direct: direct)
        (tmp_path / "chunk").write_bytes(bytes(30_000))
        large_files.write_bytes(tmp_path / "chunk", values.data)
        assert (tmp_path / "chunk").read_bytes() == values.tobytes()


@needs_direct
def test_a_disk_that_refuses_is_asked_once_and_a_full_one_is_an_error(tmp_path, speeds, monkeypatch):
    refusals, content = [errno.EINVAL], large_files.staging((5,), np.dtype("u1")).data
    content[:] = b"whole"

    def refuse(*_):
        raise OSError(refusals.pop(), "refused")

    monkeypatch.setattr(large_files, "_write_direct", refuse)
    for _ in range(200):
        large_files.write_bytes(tmp_path / "chunk", content)
    assert (refusals, (tmp_path / "chunk").read_bytes()) == ([], b"whole")
    refusals.append(errno.ENOSPC)
    monkeypatch.setattr(speeds, "next_is_direct", lambda: True)
    with pytest.raises(OSError, match="refused"):
        large_files.write_bytes(tmp_path / "chunk", content)


@pytest.mark.parametrize(("cached", "direct"), [(1, 20), (6, 1)])
def test_the_faster_way_gets_nearly_all_the_time(cached, direct):
    speeds, total = large_files.Speeds(), 0
    for _ in range(1000):
        way = speeds.next_is_direct()
        speeds.record(way, cost := direct if way else cached)
        total += cost
    assert total < 1.06 * 1000 * min(cached, direct)

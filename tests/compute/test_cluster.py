import ctypes
import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
import xarray as xr
from builders import ideal_diode, run, voc, write_folder

import lumimage
from lumimage import Cancelled, InputError, LumimageError
from lumimage.compute import cluster
from lumimage.model.frames import Frame

pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
START_S = 120
"""A scheduler starts within seconds, even on a busy machine."""
UNDER_WINE = sys.platform == "win32" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")


@contextmanager
def dask(*arguments):
    command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def address_in(file, scheduler):
    deadline = time.monotonic() + START_S
    while scheduler.poll() is None and time.monotonic() < deadline:
        try:
            return json.loads(file.read_bytes())["address"]
        except (OSError, ValueError):
            time.sleep(0.05)
    pytest.fail("the scheduler did not start")


@pytest.fixture
def scheduler(tmp_path):
    if UNDER_WINE:
        pytest.skip("a Dask cluster hangs under Wine")
    with dask("scheduler", "--port", 0, "--scheduler-file", tmp_path / "scheduler.json") as process:
        yield address_in(tmp_path / "scheduler.json", process), process


@pytest.fixture
def small(tmp_path):
    return write_folder(tmp_path / "cell", [ideal_diode(voc())])


def test_a_cluster_gives_the_threads_results_though_a_worker_is_killed(
    scheduler, test_images, small, tmp_path, monkeypatch, cli
):
    address, shares = scheduler[0], []
    worker = ["worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path / "spill"]
    with dask(*worker) as victim, dask(*worker):
        threaded = run(test_images / "cigs_cell", compute__chunk_rows=48).save(tmp_path / "threaded")
        results = run(test_images / "cigs_cell", compute__chunk_rows=48)
        with cluster.connected(address) as client:
            client.wait_for_workers(2, timeout=120)

        def kill_midway(share):
            if share > 0 and not shares:
                victim.kill()
                shares.append(share)

        with monkeypatch.context() as patch:
            patch.setattr(Frame, "read", lambda *_: pytest.fail("the client read a frame"))
            distributed = results.save(tmp_path / "distributed", scheduler=address, progress=kill_midway)
        assert shares[0] < 1
        one, other = lumimage.load(threaded), lumimage.load(distributed)
        xr.testing.assert_identical(one.maps.compute(), other.maps.compute())
        assert one.summary == other.summary

        def cancel(share):
            raise Cancelled

        with pytest.raises(Cancelled):
            run(small).save(tmp_path / "cancelled", scheduler=address, progress=cancel)
        assert not (tmp_path / "cancelled").exists()
        vanishing = run(small, voltage__offset=0.4)
        assert cli("run", small, "--out", tmp_path / "out", "--scheduler", address)[0] == 0
        (small / "0.tif").unlink()
        with pytest.raises(InputError, match=r"0\.tif"):
            vanishing.save(tmp_path / "out", scheduler=address)


def test_a_cluster_that_cannot_work_is_an_error_not_a_hang(scheduler, small, tmp_path, monkeypatch):
    address, process = scheduler
    results = run(small, ["vint"])
    monkeypatch.setattr(cluster, "_CHECK_EVERY_S", 0.05)
    with monkeypatch.context() as patch:
        patch.setattr(cluster, "WAIT_FOR_WORKERS_S", 0.2)
        with pytest.raises(LumimageError, match="no worker"):
            results.save(tmp_path / "out", scheduler=address)
        patch.setattr(cluster, "__version__", "0.0")
        with pytest.raises(LumimageError, match=r"Install lumimage 0\.0"):
            results.save(tmp_path / "out", scheduler=address)
    monkeypatch.setattr(cluster, "CONNECT_S", 1.0)
    with pytest.raises(LumimageError, match="went away"):
        results.save(tmp_path / "out", scheduler=address, progress=lambda _: process.kill())
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("paths", [1, 2])
def test_an_unreachable_scheduler_is_one_clear_error(cli, small, tmp_path, monkeypatch, paths):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        status, text = cli("run", *[small] * paths, "--out", tmp_path / "out", "--scheduler", address)
    assert status == 2
    assert f"No Dask scheduler answers at {address}" in text
    assert [path.name for path in tmp_path.iterdir()] == ["cell"]

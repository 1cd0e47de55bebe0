"""Computing on a dask.distributed cluster.

The graph names files, so the workers read the frames and write the maps themselves. Only a few numbers per
operating point come back.
"""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from lumimage._version import __version__
from lumimage.errors import InputError, LumimageError

CONNECT_S = 4.0
WAIT_FOR_WORKERS_S = 60.0
_POLL_S = 0.05
_CHECK_EVERY_S = 2.0

_log = logging.getLogger(__name__)


class ClusterError(LumimageError):
    """The cluster is of no use, whatever the measurement."""


class Unreachable(ClusterError, InputError):
    """There is no scheduler at the address that the user gave."""


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Connect to a scheduler, and check that all its machines have this version of lumimage."""
    try:
        from distributed import Client
    except ImportError:
        raise Unreachable(
            '--scheduler needs the cluster extra. Install it with: pip install "lumimage[cluster]"'
        ) from None
    try:
        if not address.strip():
            # Dask would start a cluster of its own.
            raise ValueError("the address is empty")
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise Unreachable(
            f"No Dask scheduler answers at {address} ({str(error) or type(error).__name__}). Start one with "
            "`dask scheduler` and give the address that it prints, or leave out --scheduler to use threads."
        ) from None
    with client, _explained(address):
        _check_versions(client, address)
        yield client


def _check_versions(client: Any, address: str) -> None:
    versions = client.get_versions(packages=["lumimage"])
    machines = {
        "scheduler": versions["scheduler"],
        **{f"worker {k}": v for k, v in versions["workers"].items()},
    }
    for name, about in machines.items():
        if (version := about["packages"].get("lumimage")) != __version__:
            raise ClusterError(
                f"The {name} of {address} has {f'lumimage {version}' if version else 'no lumimage'}. "
                f"Install lumimage {__version__} on the scheduler and on every worker."
            )


def compute_on_cluster(
    graph: dict[Any, Any], keys: list[Any], address: str, progress: Callable[[float], None] | None
) -> dict[Any, Any]:
    """Give the value of each key."""
    with connected(address) as client:
        return _values(client, address, graph, keys, progress)


def _values(
    client: Any,
    address: str,
    graph: dict[Any, Any],
    keys: list[Any],
    progress: Callable[[float], None] | None,
) -> dict[Any, Any]:
    """Fetches each value once it is there, so that a worker that dies takes no finished work with it."""
    with warnings.catch_warnings():
        # The graph holds the averaged darks and flats, once.
        warnings.filterwarnings("ignore", "Sending large graph")
        pending = dict(zip(keys, client.get(graph, keys, sync=False), strict=True)) if keys else {}
    values: dict[Any, Any] = {}
    check_workers = _worker_check(client, address)
    while pending:
        time.sleep(_POLL_S)
        check_workers()
        done = {key: future for key, future in pending.items() if future.status in ("finished", "error")}
        if client.status != "running" or any(future.cancelled() for future in pending.values()):
            raise CancelledError
        values.update(zip(done, client.gather(list(done.values())), strict=True))
        for key in done:
            pending.pop(key).release()
        if progress:
            progress(len(values) / len(keys))
    return values


def _worker_check(client: Any, address: str) -> Callable[[], None]:
    """A function to call often, which raises once the cluster has been without workers for long."""
    checked = seen = time.monotonic()

    def check() -> None:
        nonlocal checked, seen
        if (now := time.monotonic()) - checked < _CHECK_EVERY_S:
            return
        if client.nthreads():
            seen = now
        elif now - seen > WAIT_FOR_WORKERS_S:
            raise ClusterError(
                f"The scheduler at {address} has had no worker for {WAIT_FOR_WORKERS_S:g} s. "
                f"Start some with `dask worker {address}`, and run the same command again."
            )
        elif seen == checked:
            _log.warning("The scheduler at %s has no worker. Waiting for one.", address)
        checked = now

    return check


@contextmanager
def _explained(address: str) -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker:
        raise LumimageError(
            f"Several workers of {address} died on the same task, most likely for lack of memory. "
            "Give them more memory or fewer threads."
        ) from None
    except FileNotFoundError as error:
        raise ClusterError(
            f"A worker of {address} does not find {error.filename}. "
            "The measurement and the results must have the same paths on every machine."
        ) from None
    except (CancelledError, OSError) as error:
        # Dask's own errors of connection have no number; a worker's full disk has one.
        if getattr(error, "errno", None) and not isinstance(error, ConnectionError):
            raise
        raise ClusterError(
            f"The scheduler at {address} went away during the run. Start it again, and run the same command."
        ) from None

"""``lumimage.acquire``: one measurement from start to end."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from numbers import Real
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any

from lumimage.acquisition.calibrating import guide, store, take_calibration
from lumimage.acquisition.options import Limits, Plan
from lumimage.acquisition.progress import Acquired, Progress
from lumimage.acquisition.rig import Rig
from lumimage.acquisition.rig_file import checked
from lumimage.acquisition.safety import left_safe
from lumimage.acquisition.station import Station
from lumimage.acquisition.sweeps import Sweeps
from lumimage.errors import InputError
from lumimage.live.session import Live
from lumimage.results.lock import unwritable


def acquire(
    rig: Rig,
    folder: str | PathLike[str],
    *,
    max_voltage_V: float,
    max_current_A: float,
    overrides: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
    **plan: float | None,
) -> Acquired:
    """Measure a contacted cell, and leave a measurement folder.

    Parameters
    ----------
    rig : object
        It has ``set_light``, ``set_voltage``, ``open_circuit``, ``read`` and ``snap``.
    folder : path
        A new or empty folder.
    max_voltage_V, max_current_A : float
        No command exceeds these.
    overrides : mapping, optional
        Settings by name, such as ``{"sample.area_cm2": 0.5}``. They are saved in the folder.
    progress : callable, optional
        Is given a ``Progress`` after each reading and picture. It may raise ``Cancelled``, which stops safely.
    **plan
        The keys of a rig file's ``[plan]``, such as ``suns``, ``rs_noise_percent`` and ``duration_s``.

    Returns
    -------
    Acquired
        The folder, and notes on what did not go as planned.

    Raises
    ------
    LumimageError
        If the cell is reversed, shorted or not contacted, or the rig fails. As after Ctrl-C, the source is then put
        at open circuit and the light off, and the message says whether that succeeded.
    """
    with _station(rig, folder, max_voltage_V, max_current_A, overrides, progress, plan) as station:
        return Sweeps(station).run()


def calibrate(
    rig: Rig,
    folder: str | PathLike[str],
    ask: Callable[[str], None],
    *,
    max_voltage_V: float,
    max_current_A: float,
    overrides: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
    **plan: float | None,
) -> tuple[Path, tuple[str, ...]]:
    """Take a rig's calibration frames into a folder, store them, and return that file and any notes.

    ``ask`` is given a sentence, and returns once the user has done what that says.
    The other arguments are those of ``acquire``.
    """
    own = {**(overrides or {}), "calibration.file": None}
    with _station(rig, folder, max_voltage_V, max_current_A, own, progress, plan) as station:
        take_calibration(station, guide(rig, ask))
    return store(station.folder), tuple(station.notes)


def check_request(folder: Path, overrides: Mapping[str, Any] | None) -> None:
    """Refuse a folder or settings that the recording would refuse, before any instrument is touched."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not empty. Give a new or empty folder for the measurement.")
    try:
        TemporaryFile(dir=next(one for one in (folder, *folder.resolve().parents) if one.exists())).close()
    except OSError as error:
        raise unwritable(folder, error) from None
    with TemporaryDirectory() as scratch:
        Live(scratch, overrides=overrides).close()


@contextmanager
def _station(
    rig: Rig,
    folder: str | PathLike[str],
    max_voltage_V: float,
    max_current_A: float,
    overrides: Mapping[str, Any] | None,
    progress: Callable[[Progress], None] | None,
    wishes: Mapping[str, Any],
) -> Iterator[Station]:
    def plain(values: Mapping[str, Any]) -> dict[str, Any]:
        return {
            k: float(v) if isinstance(v, Real) and not isinstance(v, bool) else v for k, v in values.items()
        }

    limits = checked(
        Limits, plain({"max_voltage_V": max_voltage_V, "max_current_A": max_current_A}), "acquire"
    )
    plan, path = checked(Plan, plain(wishes), "acquire"), Path(folder).resolve()
    check_request(path, overrides)
    station = Station(rig, path, limits, plan, dict(overrides or {}), progress)
    with closing(station), left_safe(station.rig, station.saved):
        yield station

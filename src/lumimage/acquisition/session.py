"""``lumimage.acquire``: one measurement from start to end."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from lumimage.acquisition.progress import Acquired, Progress
from lumimage.acquisition.rig import Rig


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
    """
    raise NotImplementedError

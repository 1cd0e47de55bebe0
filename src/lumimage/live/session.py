"""The class that acquisition code talks to."""

import logging
import threading
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lumimage.errors import InputError, LumimageError
from lumimage.io.calibration_file import read_calibration
from lumimage.io.settings_file import load_settings
from lumimage.live.preview import Preview
from lumimage.live.previewer import Previewer
from lumimage.live.recorder import Recorder, checked_conditions, checked_image

_log = logging.getLogger(__name__)

_Job = tuple[np.ndarray, dict[str, Any], int]


class Live:
    """Records frames from a rig as an ordinary measurement folder, and gives each frame's maps at once.

    Any thread may call any method, and may reuse its buffer once the call returns.

    Parameters
    ----------
    folder : path
        A new or empty folder.
    settings : path, optional
        A settings file, as for ``lumimage.open``.
    overrides : mapping, optional
        Settings by name, such as ``{"sample.area_cm2": 0.5}``.
    on_preview : callable, optional
        Is given the ``Preview`` of each recorded frame that has one.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder, Live(folder) as live:
    ...     live.push(np.full((8, 8), 100, np.uint16), kind="dark", exposure_s=0.2).number
    1
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        *,
        settings: str | PathLike[str] | None = None,
        overrides: Mapping[str, Any] | None = None,
        on_preview: Callable[[Preview], None] | None = None,
    ) -> None:
        self.folder = Path(folder).resolve()
        self.latest: Preview | None = None
        """This is the preview of the newest recorded frame that has one."""
        self.skipped_previews = 0
        chosen = load_settings(self.folder, [Path(settings).resolve()] if settings else [], overrides)
        if chosen.camera.response == "srgb" or chosen.frames.table:
            raise InputError(
                "A recording takes linear counts and writes its own table. Unset camera.response and frames.table."
            )
        if chosen.calibration.file:
            read_calibration(Path(chosen.calibration.file))
        self._recorder = Recorder(self.folder, chosen)
        self._previewer = Previewer(self.folder, chosen, self._recorder.frames)
        self._on_preview = on_preview
        self._recording, self._analysing, self._mailbox = threading.Lock(), threading.Lock(), threading.Lock()
        self._next: _Job | None = None
        self._worker: threading.Thread | None = None
        self._failure: Exception | None = None
        self._closed = False

    def push(self, image: ArrayLike, **conditions: Any) -> Preview:
        """Record a frame, and return its maps. The frame is safe on the disk before they are made.

        Parameters
        ----------
        image : array_like
            Linear counts as (y, x).
        **conditions
            ``exposure_s``, and any of ``kind`` ("signal", "dark", "flat", "blank" or "illumination"),
            ``voltage_V``, one of ``current_A``, ``current_mA`` and ``current_mA_cm2``, ``suns``,
            ``temperature_K`` or ``temperature_C``, and ``point``.

        Returns
        -------
        Preview
            The frame's maps, and advice on its exposure.

        Raises
        ------
        LumimageError
            If the frame is not recorded: its conditions are impossible, or the disk is full.
        """
        return self._analyse(*self._record(image, conditions))

    def submit(self, image: ArrayLike, **conditions: Any) -> int:
        """Record a frame, and return its number once it is safe on the disk.

        Another thread makes the preview, for ``latest`` and ``on_preview``. If that thread is busy, only the
        newest frame waits for it.

        Parameters
        ----------
        image, **conditions
            As for ``push``.

        Returns
        -------
        int
            The frame's number in the recording, from 1.
        """
        job = self._record(image, conditions)
        with self._mailbox:
            self.skipped_previews += self._next is not None
            if self._next is None or self._next[2] < job[2]:
                self._next = job
            if self._worker is None:
                self._worker = threading.Thread(target=self._work, name="lumimage previews", daemon=True)
                self._worker.start()
        return job[2]

    def record(self, image: ArrayLike, **conditions: Any) -> int:
        """Record a frame without making its maps, and return its number once it is safe on the disk.

        Parameters
        ----------
        image, **conditions
            As for ``push``.

        Returns
        -------
        int
            The frame's number in the recording, from 1.
        """
        return self._record(image, conditions)[2]

    def preview(self, image: ArrayLike, **conditions: Any) -> Preview:
        """Return the maps of a frame without recording it, as when focusing or finding the exposure.

        Parameters
        ----------
        image, **conditions
            As for ``push``.

        Returns
        -------
        Preview
            The frame's maps, and advice on its exposure.
        """
        raw, fields = checked_image(image, self._recorder.shape), checked_conditions(conditions)
        with self._analysing:
            return self._previewer.preview(raw, fields, None)

    def close(self) -> None:
        """End the recording, and wait for the last preview.

        Raises
        ------
        LumimageError
            If a preview of ``submit`` failed. All frames are recorded even so.
        """
        with self._recording:
            self._recorder.close()
            self._closed = True
        worker = self._worker
        if worker and worker is not threading.current_thread():
            worker.join()
        failure, self._failure = self._failure, None
        if failure:
            raise LumimageError(f"All frames are recorded, but a preview failed: {failure!r}") from failure

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _record(self, image: ArrayLike, conditions: Mapping[str, Any]) -> _Job:
        # A driver may refill its buffer while we wait for the disk.
        raw, fields = np.array(image, order="C"), checked_conditions(conditions)
        with self._recording:
            if self._closed:
                raise InputError(f"The recording in {self.folder} is closed. Start a new one.")
            self._recorder.add(checked_image(raw, self._recorder.shape), fields)
            return raw, fields, len(self._recorder.frames)

    def _set_aside(self, image: ArrayLike) -> Path:
        with self._recording:
            return self._recorder.set_aside(np.asarray(image))

    def _analyse(self, raw: np.ndarray, fields: dict[str, Any], number: int) -> Preview:
        with self._analysing:
            preview = self._previewer.preview(raw, fields, number)
            if self.latest is None or (self.latest.number or 0) < number:
                self.latest = preview
        if self._on_preview:
            self._on_preview(preview)
        return preview

    def _work(self) -> None:
        while True:
            with self._mailbox:
                job, self._next = self._next, None
                if job is None:
                    self._worker = None
                    return
            try:
                self._analyse(*job)
            except Exception as error:  # The recording must go on, whatever a preview or a callback does.
                if self._failure is None:
                    self._failure = error
                    _log.exception("The preview of frame %d failed. The recording goes on.", job[2])

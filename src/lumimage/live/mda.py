"""An output handler for pymmcore-plus. That library needs only its methods, so it is not imported here."""

import difflib
import logging
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from lumimage.errors import InputError, LumimageError
from lumimage.live.recorder import CONDITIONS
from lumimage.live.session import Live

_log = logging.getLogger(__name__)
_engine_log = logging.getLogger("pymmcore-plus")
_LOSSES = ("Failed to snap", "Unexpected number of images")
_STEMS = ("volt", "current", "sun")


class MDAHandler:
    """Records the frames of ``core.run_mda(events, output=handler)`` in a ``Live``.

    Each event's ``metadata`` holds its conditions. An error that escaped would end pymmcore-plus's relay thread
    and silently lose all later frames, so each is logged, kept in ``errors``, passed to ``on_error``, and raised
    by ``check`` or at the end of a ``with`` block. So is a frame that the camera failed to take.

    Parameters
    ----------
    live : Live
        The recording.
    on_error : callable, optional
        Is given each error, for instance to cancel the acquisition.
    """

    def __init__(self, live: Live, on_error: Callable[[Exception], None] | None = None) -> None:
        self.live = live
        self.errors: list[str] = []
        self._on_error = on_error
        self._received = self._missed = 0
        watch = _LossWatch(weakref.WeakMethod(self._miss))
        _engine_log.addFilter(watch)
        self._stop_watching = weakref.finalize(self, _engine_log.removeFilter, watch)

    def frameReady(self, image: np.ndarray, event: Any, meta: Mapping[str, Any]) -> None:
        """Record one frame. pymmcore-plus calls this.

        Parameters
        ----------
        image : ndarray
            Linear counts as (y, x).
        event : useq.MDAEvent
            Its ``metadata`` holds the conditions, named as for ``Live.push``.
        meta : mapping
            What the camera reports, of which ``exposure_ms`` is used.
        """
        self._received += 1
        try:
            self.live.submit(image, **_conditions(event, meta))
        except Exception as error:
            self._keep(error, image)

    def _keep(self, error: Exception, image: np.ndarray) -> None:
        message = f"Frame {self._received} from the camera is not in the frame table. {error}"
        with suppress(Exception):
            message += f" Its pixels are in {self.live._set_aside(image)}."
        self._report(message, error)

    def _miss(self, complaint: str) -> None:
        self._missed += 1
        message = f"The camera did not deliver a frame, and pymmcore-plus went on without it: {complaint}"
        self._report(message, LumimageError(message))

    def _report(self, message: str, error: Exception) -> None:
        self.errors.append(message)
        _log.error("%s", message)
        if self._on_error:
            try:
                self._on_error(error)
            except Exception:
                _log.exception("on_error failed.")

    def check(self, expected: int | None = None) -> None:
        """Call this once the acquisition has ended.

        Parameters
        ----------
        expected : int, optional
            How many frames should have come. pymmcore-plus tells of a lost frame only in its log, so give this if
            you have switched its warnings off.

        Raises
        ------
        LumimageError
            If any frame was not recorded.
        """
        if self.errors:
            total = self._received + self._missed
            raise LumimageError(f"{len(self.errors)} of {total} frames failed. {self.errors[0]}")
        if expected not in (None, self._received):
            raise LumimageError(
                f"The handler got {self._received} frames, not {expected}. See pymmcore-plus's log."
            )
        if not self._received:
            raise LumimageError(
                "The handler got no frame. Pass it as output= with block=True, and see pymmcore-plus's log."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._stop_watching()
        if kind is None:
            self.check()


class _LossWatch(logging.Filter):
    """Watches pymmcore-plus's log for lost frames. The text of that log is the only sign that it gives of them."""

    def __init__(self, tell: weakref.WeakMethod) -> None:
        super().__init__()
        self._tell = tell

    def filter(self, record: logging.LogRecord) -> bool:
        if str(record.msg).startswith(_LOSSES) and (tell := self._tell()):
            tell(record.getMessage())
        return True


def _conditions(event: Any, meta: Mapping[str, Any]) -> dict[str, Any]:
    metadata = event.metadata
    conditions = {name: metadata[name] for name in CONDITIONS if name in metadata}
    # Without its bias and light, a signal frame would pass for a dark frame.
    for key in metadata.keys() - conditions.keys():
        if str(key).lower().startswith(_STEMS):
            nearest = difflib.get_close_matches(str(key), CONDITIONS, n=1, cutoff=0.6)
            if nearest and not any(name[:4] == nearest[0][:4] for name in conditions):
                raise InputError(f"Its event's metadata has {key!r}. Did you mean {nearest[0]}?")
    if not conditions.keys() - {"exposure_s", "temperature_K", "temperature_C", "point"}:
        raise InputError("Its event's metadata gives no bias or light. Add voltage_V and suns, or a kind.")
    # The camera may round or limit the exposure that the event asked for, but cannot say so during a sequence.
    stated = meta.get("exposure_ms")
    milliseconds = (
        (event.exposure or stated) if meta.get("hardware_triggered") else (stated or event.exposure)
    )
    return {"exposure_s": milliseconds and milliseconds / 1e3, **conditions}

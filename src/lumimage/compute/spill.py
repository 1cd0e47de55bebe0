"""Keeps the frames that wait for their turn from filling the memory.

With every map, a dozen frames are needed both early and late in the pass. A cluster's workers spill by themselves.
"""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, MutableMapping
from typing import IO, Any, NamedTuple

import numpy as np

_SMALLEST = 1 << 18
"""Fewer bytes are not worth a trip to the disk."""
_ALWAYS_HELD = 8
"""However large the frames are, a slope along a sweep finds its few neighbours in memory."""


class _Place(NamedTuple):
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


def _is_frame(value: Any) -> bool:
    """Tell whether a value is a large chunk of one point. A fit's state is soon replaced, and never spilled."""
    is_chunk = type(value) is np.ndarray and value.ndim == 3 and len(value) == 1
    return is_chunk and value.nbytes >= _SMALLEST and value.flags.c_contiguous and not value.dtype.hasobject


def _owner(chunk: np.ndarray) -> np.ndarray:
    return chunk.base if isinstance(chunk.base, np.ndarray) else chunk


class Spill(MutableMapping):
    """The results of a scheduler's tasks. Beyond ``budget`` bytes, the frames longest unused go to a temporary file.

    The file vanishes with the process. If it cannot be written, the frames stay in memory.
    """

    def __init__(self, budget: float) -> None:
        self._budget = budget
        self._others: dict[Any, Any] = {}
        self._frames: dict[Any, np.ndarray] = {}
        """The frames in memory are in the order of their last use."""
        self._owners: Counter[int] = Counter()
        """The chunks of a frame may be views of it, and its memory is freed only with the last of them."""
        self._bytes = 0
        self._places: dict[Any, _Place] = {}
        self._vacant: dict[int, list[int]] = defaultdict(list)
        self._file: IO[bytes] | None = None
        self._end = 0

    def close(self) -> None:
        if self._file:
            self._file.close()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._others | self._frames | self._places)

    def __len__(self) -> int:
        return len(self._others | self._frames | self._places)

    def __setitem__(self, key: Any, value: Any) -> None:
        del self[key]
        if _is_frame(value):
            self._hold(key, value)
        else:
            self._others[key] = value

    def __getitem__(self, key: Any) -> Any:
        if key in self._frames:
            frame = self._frames[key] = self._frames.pop(key)
        elif key in self._places:
            self._hold(key, frame := self._read(self._places[key]))
        else:
            return self._others[key]
        return frame

    def __delitem__(self, key: Any) -> None:
        self._others.pop(key, None)
        if key in self._frames:
            self._let_go(key)
        if place := self._places.pop(key, None):
            self._vacant[int(np.prod(place.shape)) * place.dtype.itemsize].append(place.start)

    def _let_go(self, key: Any) -> None:
        owner = _owner(self._frames.pop(key))
        self._owners[id(owner)] -= 1
        if not self._owners[id(owner)]:
            del self._owners[id(owner)]
            self._bytes -= owner.nbytes

    def _hold(self, key: Any, frame: np.ndarray) -> None:
        self._frames[key], owner = frame, _owner(frame)
        self._bytes += 0 if self._owners[id(owner)] else owner.nbytes
        self._owners[id(owner)] += 1
        while len(self._owners) > _ALWAYS_HELD and self._bytes > self._budget:
            key, frame = next(iter(self._frames.items()))
            try:
                self._places[key] = self._places.get(key) or self._write(frame)
            except OSError:
                self._budget = np.inf
            else:
                self._let_go(key)

    def _write(self, frame: np.ndarray) -> _Place:
        self._file = self._file or tempfile.TemporaryFile(buffering=0, prefix="lumimage-")  # noqa: SIM115
        if vacant := self._vacant[frame.nbytes]:
            start = vacant.pop()
        else:
            start, self._end = self._end, self._end + frame.nbytes
        self._file.seek(start)
        if self._file.write(frame.data) != frame.nbytes:
            raise OSError("The disk is full.")
        return _Place(start, frame.shape, frame.dtype)

    def _read(self, place: _Place) -> np.ndarray:
        assert self._file is not None
        self._file.seek(place.start)
        return np.fromfile(self._file, place.dtype, int(np.prod(place.shape))).reshape(place.shape)

"""What the axes of a bare array mean, for the containers that do not say: HDF5, NumPy, MATLAB and FITS."""

import re
from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.derived import DerivedSource, described
from lumimage.io.formats._support.raw import row_span
from lumimage.model.source import ALL_ROWS, Source
from lumimage.settings import Settings

_AXIS_NAME = re.compile(
    r"(?:wavelengths?|wl|lambda|(?:photon[ _]?)?energy|energies|wavenumbers?|raman[ _]?shifts?)"
    r"(?:[ _]+[(\[]?(\w+)[)\]]?)?",
    re.IGNORECASE,
)
_STRIP = 2.0
"""A picture that is longer than this many times its width is a strip."""
_SMALLEST_PICTURE = 16
_USUAL_NAMES = ("data", "frames", "images", "image", "cube", "stack", "signal", "counts", "spectra")


@dataclass(frozen=True)
class AxisRoles:
    roles: str
    """One letter for each axis of the array: p (page), y, x, b (band), or - for an unused one of length 1."""
    sizes: tuple[int, ...]

    def size(self, role: str) -> int:
        return self.sizes[self.roles.index(role)] if role in self.roles else 1

    @property
    def pages(self) -> int:
        return self.size("p")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(self.size, "yxb" if "b" in self.roles else "yx"))

    @property
    def order(self) -> str | None:
        """The axes of a page as the file nests them, slowest first; None if a page is not one run of bytes."""
        roles = self.roles.replace("-", "")
        if "p" in roles[1:]:
            return None
        return "".join(role for role in "yx" if role not in roles) + roles.removeprefix("p")

    def index(self, page: int, start: int, stop: int) -> tuple[int | slice, ...]:
        chosen: dict[str, int | slice] = {"p": page, "-": 0, "y": slice(start, stop)}
        return tuple(chosen.get(role, slice(None)) for role in self.roles)

    def arrange(self, block: np.ndarray, rows: int) -> np.ndarray:
        """What ``index`` selected, as rows of a page in native byte order."""
        kept = [role for role in self.roles if role in "yxb"]
        block = block.transpose([kept.index(role) for role in "yxb" if role in kept])
        block = block if "y" in kept else block.reshape(self.shape)[:rows]
        return block.astype(block.dtype.newbyteorder("="), copy=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexedSource(Source):
    """An array whose pages are no plain runs of bytes, so that its format's library has to read them."""

    layout: AxisRoles

    @classmethod
    def of(cls, path: Path, layout: AxisRoles, stored: np.dtype, **fields: Any) -> Self:
        dtype = stored.newbyteorder("=")
        return cls(path=path, pages=layout.pages, shape=layout.shape, dtype=dtype, layout=layout, **fields)

    @abstractmethod
    def block(self, index: tuple[int | slice, ...]) -> np.ndarray:
        """Read that part of the stored array."""

    def require_unchanged(self, array: Any) -> Any:
        if array is None or array.shape != self.layout.sizes:
            raise guard.damaged(self.path, "it has changed since it was opened")
        return array

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        start, stop, within = row_span(rows, self.shape[0])
        with guard.refusing(self.path):
            # astropy cannot read an empty run of rows.
            block = self.block(self.layout.index(page, start, max(stop, 1)))
            return self.layout.arrange(block, stop - start)[: stop - start][within]


def layout_of(path: Path, sizes: Sequence[int], band_axis: int | None, stack_axis: str | None) -> AxisRoles:
    """Two axes besides the bands are y and x. A third counts pages: the first, unless ``stack_axis`` is "last"."""
    others = [axis for axis in range(len(sizes)) if axis != band_axis]
    while len(others) > 2 and (unit_axes := [axis for axis in others if sizes[axis] == 1]):
        others.remove(unit_axes[0])
    names = {2: "yx", 3: "yxp" if stack_axis == "last" else "pyx"} | (
        {} if band_axis is None else {0: "", 1: "p"}
    )
    if len(others) not in names:
        raise InputError(
            f"{path}: an array of shape {tuple(sizes)} is neither an image (y, x) nor a stack (frame, y, x). "
            "Reshape it; for spectra or cubes, store an array named 'wavelength_nm' with it."
        )
    roles = {band_axis: "b"} | dict(zip(others, names[len(others)], strict=True))
    layout = AxisRoles("".join(roles.get(axis, "-") for axis in range(len(sizes))), tuple(sizes))
    guard.require_shape(path, layout.pages, layout.shape)
    return layout


def check_stack_axis(path: Path, pages: int, shape: Sequence[int], settings: Settings) -> dict[str, str]:
    """Refuses a stack that looks like (y, x, frame), and gives a note on one that might be."""
    height, width = shape[:2]
    as_read, if_last = (max(sides) / min(sides) for sides in ((height, width), (pages, height)))
    if settings.frames.stack_axis or len(shape) > 2 or min(pages, height) <= 4:
        return {}
    cure = 'Set frames.stack_axis = "first" for (frame, y, x), or "last" for (y, x, frame).'
    if width <= 4 or (width < min(pages, height) and as_read > max(if_last, _STRIP)):
        colour = " If it is a colour picture, save one channel." if width in (3, 4) else ""
        raise InputError(
            f"{path}: an array of shape {(pages, height, width)} would be {pages} frames of {height} x {width} "
            f"pixels, but looks like {width} frames of {pages} x {height}. {cure}{colour}"
        )
    if as_read > if_last and pages >= _SMALLEST_PICTURE:
        return {
            "stack-axis-assumed": f"{path.name} is read as {pages} frames of {height} x {width} pixels. {cure}"
        }
    return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class FramesLastSource(DerivedSource):
    """A (y, x, frame) array in a file whose pages are its first axis."""

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        lines = [self.codes.read(row)[:, page].copy() for row in range(self.shape[0])[rows]]
        return np.array(lines, self.dtype).reshape(-1, self.shape[1])


def as_stack(codes: Source, settings: Settings) -> Source:
    if settings.frames.stack_axis == "last":
        height, width = codes.shape
        return FramesLastSource(**described(codes, pages=width, shape=(codes.pages, height), header=()))
    return replace(
        codes, notes={**codes.notes, **check_stack_axis(codes.path, codes.pages, codes.shape, settings)}
    )


def band_axis_of(path: Path, sizes: Sequence[int], bands: int) -> int:
    matching = [axis for axis, size in enumerate(sizes) if size == bands]
    if len(matching) != 1:
        cause = "more than one axis has" if matching else "no axis has"
        raise InputError(
            f"{path}: of the array of shape {tuple(sizes)}, {cause} the length of its {bands} wavelengths. "
            "Save it as ENVI, or as HDF5 with the wavelengths attached as a dimension scale."
        )
    return matching[0]


def is_axis_name(name: str) -> bool:
    last = name.rpartition("/")[2].lower()
    return bool(_AXIS_NAME.fullmatch(last)) and not last.endswith(("unit", "units"))


def unit_in_name(name: str) -> str | None:
    """The "nm" of "wavelength_nm". Raman programs call their shift a wavenumber too."""
    if (start := name.rpartition("/")[2].lower()).startswith(("raman", "wavenumber")):
        return "raman" if start.startswith("raman") else "1/cm"
    found = _AXIS_NAME.fullmatch(name.rpartition("/")[2])
    return found[1] if found and found[1] and len(found[1]) <= 3 else None


def choose_array(path: Path, names: Collection[str], wanted: str | None, notes: dict[str, str]) -> str:
    """The array that holds the frames: the one asked for, the only one, or the only one with a usual name."""
    listed = ", ".join(sorted(names)[:12])
    if not names:
        raise InputError(f"{path}: it holds no array of frames or spectra. Store them in the file itself.")
    if wanted is not None:
        wanted = wanted.strip("/")
        matching = [name for name in names if name == wanted] or [
            n for n in names if n.endswith(f"/{wanted}")
        ]
        if len(matching) != 1:
            raise InputError(f"{path}: frames.dataset is '{wanted}'. Set it to one of the file's: {listed}")
        return matching[0]
    if len(names) == 1:
        return next(iter(names))
    usual = [name for name in names if name.rpartition("/")[2].lower() in _USUAL_NAMES]
    if len(usual) != 1:
        raise InputError(
            f"{path}: several arrays could be the frames. Set frames.dataset to one of: {listed}"
        )
    notes["dataset-chosen"] = (
        f"{path.name} holds several arrays ({listed}). '{usual[0]}' is read; frames.dataset chooses another."
    )
    return usual[0]

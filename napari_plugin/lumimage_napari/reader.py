"""napari's File > Open, for measurement folders, data files, stacks of frames and results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

LayerData = tuple[Any, ...]
Paths = str | PathLike[str] | Sequence[str | PathLike[str]]

_QUICK_FILES, _QUICK_BYTES = 100, 50_000_000
"""Opening more files or bytes than this could hold up the window, so it goes to the background."""
_NO_LAYERS: list[LayerData] = [(None,)]
"""A reader returns this to tell napari that the path was read but gives no layers."""


def _listed(paths: Paths) -> list[Path]:
    return [Path(path).resolve() for path in ([paths] if isinstance(paths, str | PathLike) else paths)]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    paths = _listed(path)
    return read if paths and all(one.exists() for one in paths) else None


def read(path: Paths) -> list[LayerData]:
    """Read the maps of results, or the frames of a measurement. The panel then opens and takes them over.

    Several files are the frames of one measurement, and several folders are several measurements.
    """
    paths = _listed(path)
    if len(paths) > 1 and any(one.is_dir() for one in paths):
        return [layer for one in paths for layer in read(one) if layer[0] is not None] or _NO_LAYERS
    from lumimage_napari.window import adopt_soon, open_soon

    if not _is_quick(paths) and open_soon(paths):
        return _NO_LAYERS

    from lumimage import InputError
    from lumimage_napari.data.planes import best_point
    from lumimage_napari.data.stacks import name_of, open_paths
    from lumimage_napari.data.views import view_of

    view = view_of(open_paths(paths))
    if not adopt_soon(view, name_of(paths)) and (
        not view.pictures or (view.opened.problem and not view.opened.run)
    ):
        raise InputError(view.opened.problem or f"{paths[0]} has no signal frame.")
    layers: list[LayerData] = []
    for name in reversed(dict.fromkeys(view.first)):
        picture = view.pictures[name]
        point = view.point if name == view.shown else best_point(view.conditions, picture.planes)
        layers.append(
            (picture.data, {**picture.layer_options(point), "visible": name == view.shown}, "image")
        )
    # With no layers, the panel says what the folder lacks.
    return layers or _NO_LAYERS


def _files(path: Path) -> Iterator[Path]:
    """List the files that opening a path may read. A table, summary or cube header stands for its folder."""
    folder = (
        path if path.is_dir() else path.parent if path.suffix.lower() in (".csv", ".json", ".hdr") else None
    )
    return folder.rglob("*") if folder else iter([path])


def _is_quick(paths: Sequence[Path]) -> bool:
    count = size = 0
    for file in (file for path in paths for file in _files(path)):
        with suppress(OSError):
            # The chunks of stored maps are many, and only those that are shown get read.
            count, size = count + (".zarr" not in str(file)), size + file.stat().st_size
        if count > _QUICK_FILES or size > _QUICK_BYTES:
            return False
    return True

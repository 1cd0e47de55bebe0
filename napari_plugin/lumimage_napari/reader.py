"""napari's File > Open, for measurement folders, data files and results."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

LayerData = tuple[Any, ...]


def get_reader(path: str | Sequence[str]) -> Callable[[Any], list[LayerData]] | None:
    if not isinstance(path, str | PathLike):
        return (lambda paths: read(paths[0])) if len(path) == 1 and get_reader(path[0]) else None
    return read if Path(path).exists() else None


def read(path: str | PathLike[str]) -> list[LayerData]:
    """The maps of results, or the frames of a measurement. The panel then opens and takes them over."""
    from lumimage import InputError
    from lumimage_napari.data.planes import RAW, best_point, listed
    from lumimage_napari.data.session import Request, open_path
    from lumimage_napari.data.views import view_of
    from lumimage_napari.window import adopt_soon

    view = view_of(open_path(Request(Path(path).resolve())))
    adopted = adopt_soon(view)
    if not view.pictures and not adopted:
        raise InputError(view.opened.problem or f"{path} has no signal frame.")
    layers: list[LayerData] = []
    # Results show their frames only when asked to.
    for name in reversed([name for name in listed(view.pictures) if name != RAW or name == view.shown]):
        picture = view.pictures[name]
        options = picture.layer_options(
            view.point if name == view.shown else best_point(view.conditions, picture)
        )
        layers.append((picture.planes, {**options, "visible": name == view.shown}, "image"))
    # napari's sign for "read, but no layers": the panel says what the folder lacks.
    return layers or [(None,)]

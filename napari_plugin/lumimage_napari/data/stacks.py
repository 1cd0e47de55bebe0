"""Files that are no measurement yet: a stack that the user picked, or a folder with no frame table."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from lumimage import InputError
from lumimage.io.folder import folder_settings
from lumimage.io.formats import open_source
from lumimage.io.frames.columns import field_of
from lumimage.io.frames.draft import draft_frame_table
from lumimage.io.frames.file_names import FileFinder, data_files, entries, natural_key
from lumimage.io.frames.table import find_frame_table, read_frame_columns, without_side_texts
from lumimage.io.tables.headers import parse_header
from lumimage.model.frames import Frame
from lumimage.settings import Settings
from lumimage_napari.data.session import Opened, Request, open_path, results_folder
from lumimage_napari.data.setups import with_table
from lumimage_napari.data.tables import Columns

_NO_CONDITIONS = ("file", "page", "kind", "exposure_s")


def _files_of(columns: Columns, folder: Path) -> list[Path | None]:
    names = next(cells for header, cells in columns.items() if field_of(parse_header(header)) == "file")
    finder = FileFinder(folder)
    return [found.resolve() if (found := finder.find(name)) else None for name in names]


def open_paths(paths: Sequence[Path]) -> Opened:
    """Open one folder or file, or several files as a stack."""
    return open_path(Request(paths[0]) if len(paths) == 1 else _stack_request(paths))


def name_of(paths: Sequence[Path]) -> str:
    """Name a stack of files so that it is not taken for its whole folder. A single path gives ""."""
    return f"{paths[0].parent.name}, {len(paths)} files" if len(paths) > 1 else ""


def _stack_request(files: Sequence[Path]) -> Request:
    """Request the files' rows of the folder's frame table, with its darks and flats, or else draft a table."""
    files = [file.resolve() for file in files]
    whole = Request(files[0].parent)
    if stray := next((file for file in files if file.parent != whole.path), None):
        raise InputError(
            f"{stray} is not in {whole.path}. Open a stack from one folder, or list them in a frame table."
        )
    settings, _ = folder_settings(whole.path, None, None)
    table = find_frame_table(whole.path, settings)
    columns = read_frame_columns(table) if table else {}
    helpers = _calibration_files(whole) if table else set()
    if not (table and set(files) <= set(_files_of(columns, whole.path))):
        columns, helpers = draft_frame_table(whole.path, settings), set()
    listed = _files_of(columns, whole.path)
    if unread := next((file for file in files if file not in listed), None):
        open_source(unread, settings)
        raise InputError(f"{unread} is not a frame. Leave it out of the stack.")
    rows = [row for row, file in enumerate(listed) if file in helpers or file in files]
    chosen = {header: [cells[row] for row in rows] for header, cells in columns.items()}
    if not table and not any(any(cells) for header, cells in chosen.items() if header not in _NO_CONDITIONS):
        # As in a lone file that states no conditions, they are not taken for repeats.
        chosen["point"] = [str(number) for number in range(len(rows))]
    return with_table(whole, chosen)


def _calibration_files(request: Request) -> set[Path]:
    with suppress(InputError):
        return {frame.source.path.resolve() for frame in request.open().frames if frame.kind != "signal"}
    return set()


def loose_frames(request: Request) -> list[Frame]:
    """List the frames that can be viewed while the conditions are unknown: those of the first file's size."""
    if not request.path.is_dir():
        return []
    frames: list[Frame] = []
    for file in _loose_files(request):
        with suppress(InputError):
            source = open_source(file, Settings())
            frames += [Frame(source=source, page=page) for page in range(source.pages)]
    return [frame for frame in frames if frame.source.shape == frames[0].source.shape]


def _loose_files(request: Request) -> list[Path]:
    with suppress(InputError):
        if table := request.overrides.get("frames.table"):
            return list(dict.fromkeys(filter(None, _files_of(read_frame_columns(Path(table)), request.path))))
        return [request.path / name for name in without_side_texts(data_files(request.path, Settings()))]
    return []


def file_conditions(frames: Sequence[Frame]) -> xr.Dataset:
    unknown = {
        name: ("point", np.full(len(frames), np.nan)) for name in ("voltage", "current_density", "suns")
    }
    return xr.Dataset(coords={**unknown, "file": ("point", [frame.label for frame in frames])})


def measurement_folders(parent: Path) -> list[Path]:
    """List the folders inside ``parent``, except hidden ones and results."""
    found = (path for path in entries(parent) if path.is_dir() and not path.name.startswith("."))
    return sorted(
        (path for path in found if not results_folder(path)), key=lambda path: natural_key(path.name)
    )

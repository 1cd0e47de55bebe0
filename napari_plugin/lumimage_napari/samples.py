"""File > Open Sample: simulated measurements, written to the user's cache on first use."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from lumimage import __version__
from lumimage_napari.reader import LayerData, read


def sample_folder(scene: str) -> Path:
    """Return a simulated measurement's folder. It is kept, so that exported settings go on working."""
    from platformdirs import user_cache_path

    from lumimage.simulation.scene import simulate

    folder = user_cache_path("lumimage", appauthor=False) / __version__ / f"simulated_{scene}"
    if not folder.is_dir():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            written = simulate(Path(scratch) / scene, scene)
            if not folder.is_dir():
                written.rename(folder)
    return folder


def open_sample(scene: str) -> list[LayerData]:
    from lumimage_napari.window import waited_for

    folder = waited_for(f"Simulating {scene}", partial(sample_folder, scene))
    return [layer for layer in (read(folder) if folder else []) if layer[0] is not None]


def __getattr__(name: str) -> Any:
    """Supply the function that ``napari.yaml`` names for each simulated scene."""
    from lumimage.simulation.scene import scenes

    if name.startswith("_") or name not in scenes():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return partial(open_sample, name)

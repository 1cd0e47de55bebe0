"""What a simulated measurement is, and how it is written."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import tomli_w

import lumimage.simulation
from lumimage.errors import InputError
from lumimage.io.tables.csv_writer import write_csv
from lumimage.simulation.camera import SimulatedCamera

_SMALLEST_SIDE, _LARGEST_SIDE = 16, 8192


@dataclass(frozen=True)
class Scene:
    """A module of this package offers its ``SCENE``, or its ``SCENES``, to ``lumimage simulate`` and to napari."""

    name: str
    description: str
    """One sentence, which says that it is simulated."""
    shape: tuple[int, int]
    write: Callable[[Path, tuple[int, int], int], None]
    """This function fills an empty folder, given the size in pixels and a seed."""


def scenes() -> dict[str, Scene]:
    entries = pkgutil.iter_modules(lumimage.simulation.__path__)
    modules = (import_module(f"lumimage.simulation.{entry.name}") for entry in entries)
    offered = ([one.SCENE] if hasattr(one, "SCENE") else getattr(one, "SCENES", []) for one in modules)
    return {scene.name: scene for group in offered for scene in group}


def simulate(
    folder: Path, scene: str = "cigs_cell", shape: tuple[int, int] | None = None, seed: int = 0
) -> Path:
    """Write a simulated measurement, with its true maps in ``truth.npz``, into a new or empty folder."""
    known = scenes()
    if scene not in known:
        raise InputError(f"There is no scene called {scene!r}. The scenes are: {', '.join(known)}.")
    return write_scene(folder, known[scene], "", shape, seed)


def write_scene(folder: Path, scene: Scene, options: str, shape: tuple[int, int] | None, seed: int) -> Path:
    """Write a scene into a new or empty folder. ``options`` ends the command that its README quotes."""
    shape = shape or scene.shape
    if not _SMALLEST_SIDE <= min(shape) <= max(shape) <= _LARGEST_SIDE:
        raise InputError(f"Each side must have {_SMALLEST_SIDE} to {_LARGEST_SIDE} pixels, not {shape}.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not empty. Give a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    scene.write(folder, shape, seed)
    command = (
        f"lumimage simulate FOLDER --scene {scene.name} --size {shape[1]}x{shape[0]} --seed {seed}{options}"
    )
    text = f"# Simulated data\n\n{scene.description}\n"
    text += f"`truth.npz` holds the true values. Made by:\n\n    {command}\n"
    (folder / "README.md").write_text(text, encoding="utf-8")
    return folder


class Recording:
    """Photographs with a simulated camera, and writes the frames as a measurement folder."""

    def __init__(self, folder: Path, camera: SimulatedCamera, compression: str | None = "zlib") -> None:
        self.folder, self.camera, self.compression = folder, camera, compression
        self.rows: list[dict[str, Any]] = []

    def add(
        self, kind: str, rate: np.ndarray | float, seconds: float | None = None, **conditions: Any
    ) -> None:
        """Take and write one frame. ``conditions`` are its columns in the frame table."""
        seconds = seconds or self.camera.exposure_for(np.asarray(rate))
        name = f"{kind}_{sum(row['kind'] == kind for row in self.rows) + 1:02d}.tif"
        frame = self.camera.expose(rate, seconds)
        tifffile.imwrite(
            self.folder / name, frame, compression=self.compression, predictor=bool(self.compression)
        )
        self.rows.append({"file": name, "kind": kind, "exposure_s": seconds, **conditions})

    def add_darks_and_flats(
        self, exposures: tuple[float, ...] = (0.01, 10.0), darks: int = 3, flats: int = 4
    ) -> None:
        for seconds in exposures:
            for _ in range(darks):
                self.add("dark", 0.0, seconds)
        for _ in range(flats):
            self.add("flat", 80_000.0, 0.5)

    def finish(self, settings: Mapping[str, Mapping[str, Any]], truth: Mapping[str, Any]) -> None:
        """Write the frame table, the settings (with the camera's noise) and the true values."""
        columns = dict.fromkeys(key for row in self.rows for key in row)
        write_csv(self.folder / "frames.csv", {key: [row.get(key) for row in self.rows] for key in columns})
        camera = {"gain_e_per_count": self.camera.gain_e_per_count, "read_noise_e": self.camera.read_noise_e}
        write_settings_and_truth(self.folder, {"camera": camera, **settings}, truth)


def write_settings_and_truth(folder: Path, settings: Mapping[str, Any], truth: Mapping[str, Any]) -> None:
    text = tomli_w.dumps({"format_version": 1, **settings})
    (folder / "lumimage.toml").write_text(f"# Simulated data.\n{text}", encoding="utf-8")
    arrays: dict[str, Any] = {name: np.asarray(values, np.float32) for name, values in truth.items()}
    np.savez_compressed(folder / "truth.npz", **arrays)

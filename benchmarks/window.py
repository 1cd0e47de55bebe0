"""How long napari's window stands still when a large folder is dropped on it. It needs a display."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Outcome, duration

_FRAMES, _SIDE = 200, 2048
_LONGEST_S = 1.0


def _write_frames(folder: Path) -> None:
    """Links to one file: each frame has its header read, and the pixels' values do not matter."""
    import numpy as np
    import tifffile

    folder.mkdir()
    counts = np.random.default_rng(0).poisson(5000, (_SIDE, _SIDE)).astype(np.uint16)
    tifffile.imwrite(first := folder.with_suffix(".tif"), counts)
    lines = ["file,voltage_V,current_mA_cm2,suns"]
    for number in range(_FRAMES):
        (folder / f"{number}.tif").hardlink_to(first)
        lines.append(f"{number}.tif,{0.5 + number / 1000},{(150 - number) / 5},1")
    (folder / "frames.csv").write_text("\n".join(lines), encoding="utf-8")
    (folder / "lumimage.toml").write_text('[sample]\nmask = "none"\n', encoding="utf-8")


def _drop(folder: str) -> None:
    """In a napari that has not loaded lumimage yet. Prints each pause of its event loop."""
    import napari
    from qtpy.QtCore import QTimer

    viewer, ticks = napari.Viewer(), list[tuple[float, float]]()

    def tick() -> None:
        ticks.append((time.perf_counter(), time.thread_time()))
        if len(ticks) == 20:
            QTimer.singleShot(0, lambda: viewer.open(folder, plugin="lumimage"))
        if any(layer.name.startswith("vint") and layer.visible for layer in viewer.layers):
            pauses = [
                [now - then for now, then in zip(*pair, strict=True)]
                for pair in zip(ticks[20:], ticks[19:], strict=False)
            ]
            print(json.dumps(pauses), flush=True)
            os._exit(0)

    timer = QTimer(interval=10, timeout=tick)
    timer.start()
    napari.run()


def dropped_folder(scratch: Path) -> Iterator[Outcome]:
    from lumimage.cli.view import window_problem

    if problem := window_problem():
        print(f"The window is not timed. {problem}", file=sys.stderr)
        return
    _write_frames(folder := scratch / "frames")
    command = [sys.executable, "-m", "benchmarks.window", str(folder)]
    pauses = json.loads(subprocess.run(command, capture_output=True, check=True, timeout=600).stdout)
    longest, whole = max(busy for _, busy in pauses), sum(seconds for seconds, _ in pauses)
    yield Outcome(
        f"Dropping {_FRAMES} frames of {_SIDE} × {_SIDE} on napari",
        f"longest pause {duration(longest)} of processor time",
        f"until the preview shows: {duration(whole)}",
        f"{longest / whole:.0%} of the wait",
        f"aim: under {duration(_LONGEST_S)}",
        longest < _LONGEST_S,
        "the preview of vint is shown",
    )


if __name__ == "__main__":
    _drop(sys.argv[1])

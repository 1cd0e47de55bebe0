"""The whole command: its speed, its memory and its start-up."""

import os
import shutil
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tifffile

import lumimage
from benchmarks.series import write_series
from benchmarks.timing import LUMIMAGE, Outcome, duration, medians, peak_gib, run, speedup, within
from lumimage.io.frames.table import read_frame_columns

FRAMES, SIDE, MARGIN = 96, 2048, 64
PLAIN_SCRIPT = Path(
    os.environ.get("PLAIN_SCRIPT", Path(__file__).parents[2] / "shared/cases/plain_script.py")
)


def _command(folder: Path, out: Path) -> list[object]:
    return [*LUMIMAGE, "run", folder, "--out", out, "--maps", "vint,rs,collection"]


def _vint_error(out: Path, true: np.ndarray) -> str:
    error = abs(lumimage.load(out).curves["vint_V"] - true).to_numpy().max()
    return within("Vint against the truth", 1e3 * error, 0.2, "mV")


def _read_and_write(folder: Path, out: Path) -> None:
    """Read each frame and write three float maps and the flags' worth of bytes, on every core."""
    out.mkdir()
    block = np.ones(SIDE * SIDE * (3 * 4 + 1), np.uint8)

    def one(number: int) -> None:
        (folder / f"{number}.tif").read_bytes()
        if number >= 8:
            (out / str(number)).write_bytes(block.data)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(one, range(len(read_frame_columns(folder / "frames.csv")["file"]))))


def _agreement(ours: Path, script: Path) -> str:
    """The script averages over the cell's dark surroundings too, which shifts its offset."""
    maps, cell = lumimage.load(ours).maps, np.s_[FRAMES // 2, MARGIN:-MARGIN, MARGIN:-MARGIN]
    shift = 0.025693 * np.log((SIDE / (SIDE - 2 * MARGIN)) ** 2)
    current = 1e-3 * float(maps["current_density"][FRAMES // 2])
    for name, own_shift, limit in (
        ("vint", shift, 1e-5),
        ("rs", shift / current, 1e-3),
        ("collection", 0, 1e-3),
    ):
        difference = (
            tifffile.memmap(script / f"{name}.tif", mode="r")[cell] - own_shift - maps[name][cell].values
        )
        within(name, float(np.percentile(abs(difference), 99.9)), limit)
    return "maps equal the script's"


def speed(scratch: Path) -> Iterator[Outcome]:
    folder, out = scratch / "series", scratch / "out"
    true = write_series(folder, FRAMES, SIDE, MARGIN)

    def clear() -> None:
        shutil.rmtree(out, ignore_errors=True)
        os.sync()

    contestants = [lambda: _read_and_write(folder, out), lambda: run(*_command(folder, out))]
    if PLAIN_SCRIPT.is_file():
        contestants.insert(0, lambda: run(sys.executable, PLAIN_SCRIPT, folder, out))
    else:
        print(
            f"Not compared with a plain script: there is none at {PLAIN_SCRIPT}. Set PLAIN_SCRIPT.",
            file=sys.stderr,
        )
    *script, disk, ours = medians(*contestants, rounds=3, between=clear)
    work, accuracy = f"Main job, {FRAMES} frames of {SIDE} x {SIDE}", _vint_error(out, true)
    if script:
        run(sys.executable, PLAIN_SCRIPT, folder, scratch / "plain")
        yield speedup(work, ours, "plain script", script[0], 4, _agreement(out, scratch / "plain"))
    figure = f"{ours / disk:.1f} times as long"
    yield Outcome(
        work,
        duration(ours),
        f"reading and writing: {duration(disk)}",
        figure,
        "aim 2",
        ours <= 2 * disk,
        accuracy,
    )


def _peak(scratch: Path, frames: int, side: int, faults: bool = False) -> tuple[float, str]:
    true = write_series(scratch / "series", frames, side, MARGIN, faults)
    peak = peak_gib(_command(scratch / "series", scratch / "out"))
    accuracy = _vint_error(scratch / "out", true)
    shutil.rmtree(scratch / "series")
    shutil.rmtree(scratch / "out")
    return peak, accuracy


def _memory(scratch: Path, work: str, frames: int, faults: bool) -> Outcome:
    (few, _), (many, accuracy) = (_peak(scratch, count, SIDE, faults) for count in (frames, 10 * frames))
    met = many < 1 and few < 1 and many < 1.3 * few
    theirs, figure = f"{10 * frames} frames: {many:.2f} GiB", f"{many / few:.2f} times as much"
    return Outcome(
        f"{work}, {frames} frames", f"{few:.2f} GiB", theirs, figure, "under 1 GiB and 1.3", met, accuracy
    )


def memory(scratch: Path) -> Iterator[Outcome]:
    """Needs 60 GB of disk."""
    yield _memory(scratch, "Peak memory of the main job", FRAMES, faults=False)


def corrected_memory(scratch: Path) -> Iterator[Outcome]:
    yield _memory(scratch, "The same with every correction", FRAMES // 4, faults=True)


def large_frames(scratch: Path) -> Iterator[Outcome]:
    peak, accuracy = _peak(scratch, 24, 4096)
    yield Outcome("24 frames of 16 megapixels", f"{peak:.2f} GiB", "", "finishes", "finishes", True, accuracy)


def start_up(_: Path) -> Iterator[Outcome]:
    ours, numpy = medians(
        lambda: run(*LUMIMAGE, "--help"), lambda: run(sys.executable, "-c", "import numpy"), rounds=21
    )
    figure = f"{ours / numpy:.1f} times as long"
    yield Outcome(
        "`lumimage --help`",
        duration(ours),
        f"`import numpy`: {duration(numpy)}",
        figure,
        "at most 2",
        ours <= 2 * numpy,
        "",
    )

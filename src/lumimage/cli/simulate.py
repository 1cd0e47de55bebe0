"""``lumimage simulate``: a measurement with known answers."""

import re
from pathlib import Path
from typing import Annotated

import typer

from lumimage.errors import InputError


def command(
    folder: Annotated[
        Path | None, typer.Argument(metavar="FOLDER", help="New or empty. Without it, list the scenes.")
    ] = None,
    scene: Annotated[str, typer.Option(metavar="NAME", help="What to simulate.")] = "cigs_cell",
    size: Annotated[
        str | None, typer.Option(metavar="WIDTHxHEIGHT", help="In pixels, such as 640x480.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the structure and the noise.")] = 0,
    faults: Annotated[
        list[str] | None,
        typer.Option(
            "--fault", metavar="NAME=SIZE", help="Measure a cell on a rig with a fault, such as leak=0.03."
        ),
    ] = None,
    cured: Annotated[
        bool, typer.Option("--cured", help="Add the frames and settings that correct the faults.")
    ] = False,
) -> None:
    """Write a simulated measurement with its true maps."""
    from lumimage.simulation.scene import scenes, simulate, write_scene

    if folder is None:
        for known in scenes().values():
            print(f"{known.name}: {known.description}")
        return
    sides = re.fullmatch(r"(\d{1,6})x(\d{1,6})", size or "")
    if size and not sides:
        raise InputError(f"--size {size}: expected the width and height in pixels, such as 640x480.")
    shape = (int(sides[2]), int(sides[1])) if sides else None
    if faults or cured:
        from lumimage.simulation.real_cells import faulty_scene

        write_scene(folder, *faulty_scene(scene, faults or [], cured), shape, seed)
    else:
        simulate(folder, scene, shape, seed)
    print(f"Wrote the simulated measurement {folder}. Analyse it with: lumimage run {folder} --out results")

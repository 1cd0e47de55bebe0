"""``lumimage acquire``: a contacted cell to a measurement folder."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumimage.cli.options import Assignments
from lumimage.errors import Cancelled

if TYPE_CHECKING:
    from lumimage.acquisition.progress import Acquired, Progress
    from lumimage.acquisition.rig_file import RigFile


def command(
    rig_file: Annotated[
        Path, typer.Argument(metavar="RIG.toml", help="Names the instruments and the cell's limits.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="A new or empty folder for the frames.")
    ] = None,
    assignments: Assignments = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the plan, and touch nothing.")] = False,
    calibrate: Annotated[
        bool, typer.Option("--calibrate", help="Be guided through the rig's calibration, and store it.")
    ] = False,
) -> None:
    """Take a measurement with a camera, a source and a light."""
    from lumimage.acquisition import session
    from lumimage.acquisition.rig_file import read_rig_file
    from lumimage.io.settings_file import parse_assignments

    file = read_rig_file(rig_file, parse_assignments(assignments or []))
    if out is not None:
        session.check_request(out, file.overrides)
    if dry_run:
        return _print_plan(file, calibrate)
    if out is None:
        raise typer.BadParameter("give a folder for the frames, or --dry-run.", param_hint="--out")
    try:
        with file.connect(_ask) as rig:
            if calibrate:
                stored, notes = session.calibrate(rig, out, _ask, progress=_reporter(), **file.arguments)
                print(*(f"Note: {note}" for note in notes), f"Stored the calibration in {stored}.", sep="\n")
                print(f"Use it in {rig_file.name}:\n  [settings.calibration]\n  file = '{stored}'")
            else:
                _print_outcome(session.acquire(rig, out, progress=_reporter(), **file.arguments), out, file)
    except KeyboardInterrupt as stop:
        print(stop, file=sys.stderr)
        raise typer.Exit(130) from None


def _ask(request: str) -> None:
    try:
        input(f"{request} Then press Enter. ")
    except EOFError:
        raise Cancelled(f"Nobody is at the terminal to do this: {request}") from None


def _reporter() -> Callable[["Progress"], None]:
    """Make the callback that prints each step, and each operating point once."""
    step = ""

    def report(news: "Progress") -> None:
        nonlocal step
        if news.step != step:
            print(f"{news.elapsed_s:5.0f} s  {(step := news.step)}", file=sys.stderr, flush=True)
        if news.new_point and news.reading:
            volts, amperes, _ = news.reading
            print(f"{'':9}{volts:8.4f} V {1e3 * amperes:10.4g} mA", file=sys.stderr, flush=True)

    return report


def _print_plan(file: "RigFile", calibrate: bool) -> None:
    from lumimage.acquisition.calibrating import requests
    from lumimage.acquisition.planner import describe

    limits = file.limits
    print(f"No command will exceed {limits.max_voltage_V:g} V or {limits.max_current_A:g} A. The plan:")
    for number, step in enumerate(requests(file.plan) if calibrate else describe(limits, file.plan), 1):
        print(f"  {number}. {step}")
    print("This was a dry run: no instrument was opened, and no frame was written.")


def _print_outcome(done: "Acquired", out: Path, file: "RigFile") -> None:
    print(
        f"Took {done.pictures} pictures in {done.elapsed_s:.0f} s. The source is at open circuit, and the light is off."
    )
    if done.voc_V and done.isc_A:
        print(f"Voc is {done.voc_V:.4f} V, and Isc {1e3 * done.isc_A:.4g} mA.")
    if done.rs_noise_percent:
        print(f"A typical pixel's rs_local has a noise of {done.rs_noise_percent:.2g} %.")
    for note in done.notes:
        print(f"Note: {note}")
    if "calibration.file" not in file.overrides:
        print("The rig has no stored calibration. Take one, once, with --calibrate.")
    print(f"For the maps: lumimage run {out} --out {out}_results")

"""``lumimage calibrate``: a rig's calibration frames to one file."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from lumimage.cli.options import Assignments, SettingsFile


def command(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="FOLDER",
            help="With dark, flat, blank, illumination, checkerboard, lamp or laser frames.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The calibration, such as rig.lumcal.")],
    assignments: Assignments = None,
    settings: SettingsFile = None,
) -> Any:
    """Store what belongs to a rig: darks, flats, linearity, leak, illumination, scatter, lens and spectra."""
    import lumimage
    from lumimage.calibration.spectral.store import store_calibration
    from lumimage.cli.terminal import print_findings, progress_display
    from lumimage.io.settings_file import parse_assignments

    measurement = lumimage.open(folder, settings=settings, overrides=parse_assignments(assignments or []))
    with progress_display(f"Calibrating from {measurement.name}") as progress:
        findings = store_calibration(measurement, out, progress)
    findings.absorb(measurement.findings)
    counts = Counter(frame.kind for frame in measurement.frames if frame.kind != "signal")
    counts.pop("checkerboard", None)
    frames = f"{', '.join(f'{count} {kind}' for kind, count in counts.items())} frame(s)"
    has_lens = "lens_distortion" in findings.results
    print(f"Stored {' and '.join([frames] * bool(counts) + ['the lens'] * has_lens)} in {out}.")
    for sentence in findings.assumptions:
        print(f"  {sentence}")
    print_findings(findings)
    print(f"Use it in lumimage.toml:\n  [calibration]\n  file = '{out.resolve()}'")
    if has_lens:
        print("  [corrections]\n  lens = true")
    return findings  # For the window, which calls this in its own process.

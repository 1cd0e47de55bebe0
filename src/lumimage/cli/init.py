"""``lumimage init``: draft the frame table and the settings of a folder."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from lumimage.errors import InputError


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A folder of images, cubes or spectra.")],
) -> None:
    """Draft frames.csv and lumimage.toml for a folder. Overwrites nothing."""
    from lumimage.io.frames.draft import draft_frame_table
    from lumimage.io.frames.table import find_frame_table
    from lumimage.io.settings_file import SETTINGS_NAME, load_settings, settings_template
    from lumimage.io.tables.csv_writer import write_csv
    from lumimage.model.findings import Findings

    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds the frames.")
    settings_path = folder / SETTINGS_NAME
    settings = load_settings(
        folder.resolve(), [settings_path.resolve()] if settings_path.is_file() else [], None
    )
    if existing := find_frame_table(folder, settings):
        print(f"Kept {existing}, which exists already. For a new draft, rename it first.")
    else:
        findings = Findings()
        columns = draft_frame_table(folder, settings, findings)
        write_csv(folder / "frames.csv", columns)
        for warning in findings.warnings:
            print(warning.message)
        print(_summary(folder / "frames.csv", columns))
    try:
        with settings_path.open("x", encoding="utf-8") as file:
            file.write(settings_template())
        print(f"Wrote {settings_path}, with every setting explained and none set.")
    except FileExistsError:
        print(f"Kept {settings_path}, which exists already.")
    print(f'Then run: lumimage run "{folder}" --out results')


def _summary(path: Path, columns: dict[str, list[str]]) -> str:
    from lumimage.io.frames.rows import UNFILLED

    kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(columns["kind"]).items())
    lines = [f"Wrote {path}: {kinds}. Check each row: kinds and conditions may be guessed from file names."]
    if unfilled := [name for name, cells in columns.items() if UNFILLED in cells]:
        lines.append(
            f"Replace each {UNFILLED} in {', '.join(unfilled)}. An empty cell means no bias, or no light."
        )
    elif not any(columns["voltage_V"] + columns["suns"]):
        lines.append("Fill in the exposure, voltage, current and suns of each frame, where they apply.")
    return "\n".join(lines)

"""``lumimage init``: draft the frame table and the settings of a folder."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumimage.cli.terminal import print_columns
from lumimage.errors import InputError

if TYPE_CHECKING:
    from lumimage.model.findings import Findings
    from lumimage.settings import Settings

_LOGS_OFFERED = 3
_ROWS_SHOWN = 30


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A folder of images, cubes or spectra.")],
) -> None:
    """Draft frames.csv and lumimage.toml for a folder. Overwrites nothing."""
    from lumimage.io.frames.draft import draft_frame_table
    from lumimage.io.frames.table import find_frame_table
    from lumimage.io.settings_file import SETTINGS_NAME, load_settings, settings_template
    from lumimage.io.tables.csv_writer import write_csv
    from lumimage.model.checklist import checklist_text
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
        _print_tables(findings)
        print(_summary(folder / "frames.csv", columns))
    _offer_logs(folder, settings)
    try:
        with settings_path.open("x", encoding="utf-8") as file:
            file.write(settings_template({"compute.compact": True}))
        print(
            f"Wrote {settings_path}, with every setting explained. Only compute.compact is set, for small results."
        )
    except FileExistsError:
        print(f"Kept {settings_path}, which exists already.")
    print(checklist_text(), "The manual's checklist page says what each of these settles.", sep="\n")
    print(f'Then run: lumimage run "{folder}" --out results')


def _offer_logs(folder: Path, settings: "Settings") -> None:
    from lumimage.io.frames.meter_log import find_logs
    from lumimage.io.frames.table import read_frames
    from lumimage.model.findings import Findings

    for log in [] if settings.frames.log else find_logs(folder, settings)[:_LOGS_OFFERED]:
        print(f'{log.name} may be a source meter\'s log. To use it, set log = "{log.name}" under [frames].')
        frames, findings = settings.frames.model_copy(update={"log": str(log.resolve())}), Findings()
        try:
            read_frames(folder, settings.model_copy(update={"frames": frames}), findings)
        except InputError as error:
            print(f"It cannot be used yet. {error}")
        else:
            print("It would then fill the cells that are empty or hold a ?, like this:")
            _print_tables(findings)


def _print_tables(findings: "Findings") -> None:
    for table in findings.tables.values():
        columns = [
            [name, *(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells[:_ROWS_SHOWN])]
            for name, cells in table.columns.items()
        ]
        print(table.title)
        print_columns(list(zip(*columns, strict=True)), "  ")
        if (more := len(next(iter(table.columns.values()))) - _ROWS_SHOWN) > 0:
            print(f"  ... and {more} more")


def _summary(path: Path, columns: dict[str, list[str]]) -> str:
    from lumimage.io.frames.unfilled import UNFILLED

    kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(columns["kind"]).items())
    lines = [f"Wrote {path}: {kinds}. Check each row: kinds and conditions may be guessed from file names."]
    if unfilled := [name for name, cells in columns.items() if UNFILLED in cells]:
        lines.append(
            f"Replace each {UNFILLED} in {', '.join(unfilled)}. An empty cell means no bias, or no light."
        )
    elif not any(columns["voltage_V"] + columns["suns"]):
        lines.append("Fill in the exposure, voltage, current and suns of each frame, where they apply.")
    return "\n".join(lines)

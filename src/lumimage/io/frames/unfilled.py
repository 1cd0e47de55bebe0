"""The cells that a drafted frame table leaves open, for a person or the meter's log to fill in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from lumimage.errors import InputError
from lumimage.io.tables.reader import TextTable
from lumimage.io.tables.rows import Row
from lumimage.model.frames import Frame

UNFILLED = "?"
LOGGED = ("voltage_V", "current_A", "current_mA_cm2", "suns", "temperature_K")
"""A log can fill in these fields. Until it has, ``Frame.extra`` holds the mark under the field's name."""


def without_unfilled(frames: Sequence[Frame]) -> list[Frame]:
    """Remove the marks of a draft after the meter's log is joined, and refuse a cell that is still open."""
    result = []
    for frame in frames:
        unfilled = [field for field in LOGGED if frame.extra.get(field) == UNFILLED]
        if lacking := [field for field in unfilled if getattr(frame, field) is None]:
            raise InputError(
                f"Neither the name of {frame.label} nor the meter's log gives its {lacking[0]}. Replace the "
                f"{UNFILLED!r} in the frame table, which `lumimage init` drafts."
            )
        extra = {name: text for name, text in frame.extra.items() if name not in unfilled}
        result.append(replace(frame, extra=extra) if unfilled else frame)
    return result


def set_unfilled_aside(
    table: TextTable, assigned: Mapping[str, int], allowed: Sequence[str]
) -> tuple[TextTable, list[dict[str, str]]]:
    """Empty the table's unfilled cells, and list the fields that each row leaves to the log."""
    rows = list(table.rows)
    unfilled: list[dict[str, str]] = [{} for _ in rows]
    for field, column in assigned.items():
        for index in (index for index, cell in enumerate(table.texts(column)) if cell == UNFILLED):
            if field not in allowed:
                raise table.error(
                    f"{table.title(column)} still holds the {UNFILLED!r} of a draft. "
                    "Fill in the value, or empty the cell if it does not apply.",
                    rows[index],
                )
            unfilled[index][field] = UNFILLED
            cells = ["" if place == column else cell for place, cell in enumerate(rows[index].cells)]
            rows[index] = Row.of(rows[index].line, cells)
    return replace(table, rows=rows) if any(unfilled) else table, unfilled

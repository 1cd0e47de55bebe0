"""The one table that says how much each correction changed the maps."""

from lumimage.model.findings import Findings, Table

_COLUMNS = ("correction", "effect", "switch_off")


def record_correction(findings: Findings, correction: str, effect: str, switch_off: str) -> None:
    """Add a row, from a ``finish`` step.

    ``effect`` gives the size in the units of the maps. ``switch_off`` is an assignment for ``--set``.
    """
    table = findings.tables.get("corrections")
    rows = {row[0]: row for row in zip(*table.columns.values(), strict=True)} if table else {}
    rows[correction] = correction, effect, switch_off
    columns = dict(zip(_COLUMNS, map(list, zip(*rows.values(), strict=True)), strict=True))
    findings.tables["corrections"] = Table("Corrections, and what each one changed", columns)

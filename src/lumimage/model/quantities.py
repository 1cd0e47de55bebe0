"""What the columns of ``curves.csv`` are called on an axis."""

_UNITS = {
    "_mA_cm2": "mA/cm²",
    "_ohm_cm2": "Ω cm²",
    "_counts_s": "counts/s",
    "_cm2_s": "1/(cm² s)",
    "_cm3": "1/cm³",
    "_percent": "%",
    "_eV": "eV",
    "_V": "V",
    "_A": "A",
    "_K": "K",
    "_s": "s",
}
_NAMES = {
    "voltage": "Terminal voltage",
    "suns": "Illumination in suns",
    "vint": "Internal voltage",
    "vint_change": "Change of Vint",
    "relative_signal": "Relative signal",
    "rs": "Series resistance",
    "rs_internal": "Internal resistance",
    "qfls": "QFLS",
    "qfls_ere": "QFLS from the ERE",
    "ere": "ERE",
    "implied_voc": "Implied Voc",
    "odf_local": "Local diode factor",
    "peak_energy": "Emission peak",
}
SIDES = ("before", "after", "change")
"""The endings of a comparison's maps, curves and figures."""


def quantity(column: str) -> tuple[str, str]:
    """A column's name in words, and its unit.

    Examples
    --------
    >>> quantity("rs_ohm_cm2"), quantity("vint_V_change")
    (('Series resistance', 'Ω cm²'), ('Internal voltage, change', 'V'))
    """
    stem, _, side = column.rpartition("_")
    if side in SIDES:
        name, unit = quantity(stem)
        return f"{name}, {side}", unit
    ending = next((ending for ending in _UNITS if column.endswith(ending)), "")
    stem = column.removesuffix(ending)
    return _NAMES.get(stem, stem.replace("_", " ").capitalize()), _UNITS.get(ending, "")


def axis_label(column: str) -> str:
    name, unit = quantity(column)
    return f"{name} ({unit})" if unit else name


def time_unit(longest: float) -> tuple[float, str]:
    """The unit that suits times up to ``longest`` seconds: its size in s, and its symbol."""
    return (3600.0, "h") if longest >= 7200 else (60.0, "min") if longest >= 600 else (1.0, "s")

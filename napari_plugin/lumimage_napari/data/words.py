"""The window's words for settings and options, and numbers as people type them."""

import re

from lumimage.io.settings_file import setting_fields

_ZERO_CELSIUS_K = 273.15
_TITLES = {
    "sample.temperature_K": "Temperature (°C)",
    "sample.temperature_C": "Temperature (°C)",
    "sample.area_cm2": "Cell area (cm²)",
    "sample.pixel_size_um": "Pixel size (µm)",
    "sample.cells_in_series": "Cells in series",
    "sample.mask": "Mask",
    "calibration.file": "Rig calibration",
    "voltage.offset": "Voltage offset",
    "voltage.offset_point": "Offset point",
    "frames.series": "Series",
    "frames.log": "Meter's log",
    "frames.log_join": "Join by",
    "frames.units": "Units, where none are stated",
    "frames.log_offset_s": "The log's clock is ahead by (s)",
    "network.fit": "Fit the network, and rank the defects",
    "paths": "Files or folders",
    "out": "Save in",
    "force": "Redo what is finished",
    "tiff": "Also a TIFF of each map",
    "common": "Shared errors",
    "temperature": "Temperature (°C)",
    "r_tco": "Oxide's sheet resistance",
    "r_si": "Wafer's sheet resistance",
    "r_other": "Further resistance",
    "rho_c": "Contact resistance",
    "finger_um": "Finger width (µm)",
    "finger_ohm_cm": "Finger resistance (Ω/cm)",
    "rho_metal": "Finger's contact resistance",
}
"""These settings and options have titles of their own. The others are spelt out from their names."""
_WORDS = {
    **{"rho": "resistance of", "j": "J0 of"},
    **{"sigma": "uncertainty", "rs": "Rs", "voc": "Voc", "jsc": "Jsc", "nc": "Nc", "nv": "Nv"},
    **{word: word.upper() for word in ("jv", "eqe", "psf", "dpi")},
}
_UNITS = {
    **{"e_per_count": "electrons per count", "e": "electrons", "counts": "counts", "mA_cm2": "mA/cm²"},
    **{"ohm_cm2": "Ω cm²", "ohm_cm": "Ω/cm", "ohm": "Ω", "cm2_Vs": "cm²/(V s)", "cm2_V_s": "cm²/(V s)"},
    **{"cm2_s": "1/(cm² s)", "cm_s": "cm/s", "cm2": "cm²", "cm3": "1/cm³", "um": "µm", "C": "°C"},
    **{unit: unit for unit in ("cm", "nm", "eV", "V", "K", "mW", "ns", "s")},
}
"""These are the units in which names end. One that ends in another stands before it."""
_JOBS = {
    "init": "Edit the frame table",
    "iv": "Read JV files",
    "calibrate": "Calibrate a rig",
    "compare": "Compare two measurements",
    "lifetime": "Fit a decay",
    "lateral": "Lateral resistance",
}
_PHRASES = {
    **dict.fromkeys(("--set: ", "--set ", " --help gives its unit."), ""),
    "give it as sample.temperature_K": "type a K after it",
}
_SETTINGS = frozenset([*setting_fields(), "sample.temperature_C"])
_COMMAND = re.compile(rf"`lumimage ({'|'.join(_JOBS)})\b[^`]*`")
_KEY = re.compile(r"(?<![\w/\\.])[a-z]+\.\w+")
_OPTION = re.compile(r"(?<![^\s('])'?--([a-z][a-z0-9-]*)'?")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?")


def _spelt_out(name: str) -> str:
    return " ".join(_WORDS.get(word, word) for word in name.split("_"))


def title_of(name: str) -> str:
    """Title a setting such as ``camera.read_noise_e``, or an option such as ``--area-cm2``."""
    name = name.removeprefix("--").replace("-", "_")
    if name in _TITLES:
        return _TITLES[name]
    section, _, key = name.rpartition(".")
    ending = next((ending for ending in _UNITS if key.endswith(f"_{ending}")), None)
    stem = key.removesuffix(f"_{ending}")
    words = _TITLES[stem].lower() if stem.startswith(("r_", "rho_")) and stem in _TITLES else _spelt_out(stem)
    title = (f"{section}: " if section else "") + words + (f" ({_UNITS[ending]})" if ending else "")
    return title[0].upper() + title[1:]


def plain(text: str) -> str:
    """Put the window's titles in place of the commands, options and settings keys that a message names."""
    for phrase, instead in _PHRASES.items():
        text = text.replace(phrase, instead)
    text = _COMMAND.sub(lambda found: f"“{_JOBS[found[1]]}”", text)
    text = _KEY.sub(lambda found: f"“{title_of(found[0])}”" if found[0] in _SETTINGS else found[0], text)
    return _OPTION.sub(lambda found: f"“{title_of(found[1])}”", text)


def in_celsius(typed: str) -> str:
    """Give a bare number the unit °C. A temperature that is typed with its unit, such as 300 K, keeps it."""
    number = with_decimal_point(typed.strip())
    return f"{number} °C" if number[-1:].isdecimal() else number.replace(",", ".")


def celsius_text(kelvin: float) -> str:
    return f"{round(kelvin - _ZERO_CELSIUS_K, 6):g}"


def with_decimal_point(typed: str) -> str:
    """Turn a number such as 0,5 into 0.5. Any other text stays as it is."""
    return typed.replace(",", ".") if _DECIMAL_COMMA.fullmatch(typed.strip()) else typed

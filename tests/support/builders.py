"""Small measurements whose answers follow from a few lines of arithmetic, independent of the simulator."""

import csv

import numpy as np
import tifffile

import lumimage

VT = 0.025692579  # kT/q at 298.15 K
OFFSET = 0.40
SHAPE = (24, 32)


def write_folder(folder, rows, settings=""):
    """Each row is a dict of table columns, with its pixels under "image"."""
    folder.mkdir(parents=True, exist_ok=True)
    table = []
    for number, row in enumerate(rows):
        tifffile.imwrite(folder / f"{number}.tif", row["image"])
        table.append(
            {"file": f"{number}.tif", **{key: value for key, value in row.items() if key != "image"}}
        )
    with (folder / "frames.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in table for key in row)))
        writer.writeheader()
        writer.writerows(table)
    (folder / "lumimage.toml").write_text(settings, encoding="utf-8")
    return folder


def glow(vint, shape=SHAPE):
    """Noise-free counts per second."""
    return np.broadcast_to(np.exp((np.asarray(vint) - OFFSET) / VT), shape).astype(np.float32)


def ideal_diode(vint, suns=1.0, rs=2.0, j0=1e-10, photocurrent=35.0):
    """The table row of an ideal diode behind a resistor, with its frame, at a chosen internal voltage."""
    current = suns * photocurrent - j0 * np.expm1(vint / VT)
    return {
        "image": glow(vint),
        "voltage_V": vint - 1e-3 * current * rs,
        "current_mA_cm2": current,
        "suns": suns,
    }


def voc(suns=1.0):
    return VT * np.log1p(suns * 35.0 / 1e-10)


def run(folder, maps=None, **overrides):
    """Analyse with settings such as sample__mask="none"."""
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    return lumimage.analyze(lumimage.open(folder, overrides=overrides), maps)


def codes(results):
    return {warning.code for warning in results.warnings}

"""Whether the stated errors hold: ``python -m benchmarks.coverage [RIGS]``.

Figures are compared with the truth on simulated rigs whose inputs are off by their stated errors. Maps are
compared between two simulated cameras that photograph the same cell.
"""

import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm, qmc

import lumimage
from benchmarks.timing import Outcome
from lumimage.settings.uncertainty import Uncertainty
from lumimage.simulation.camera import SimulatedCamera
from lumimage.simulation.cell.traits import AREA_CM2, BAND_GAP_EV, TEMPERATURE_K
from lumimage.simulation.faults import Faults
from lumimage.simulation.faulty_rig import write_faulty_rig
from lumimage.simulation.scene import Recording

RIGS = 120
FIGURES_COVER, MAPS_COVER = (0.60, 0.80), (0.62, 0.75)
_JUDGED = ("vint_sc_V", "rs_mpp_ohm_cm2", "r_ext_ohm_cm2")
_INPUTS = (
    *("temperature_K", "temperature_change", "band_gap_eV", "area", "light", "light_per_decade"),
    *("voltage_V", "current", "leads"),
)
_OUTLINES = ("rectangle", "disc", "tilted")
_FITTED = ("rs_local", "j0")
_MAP_RUNS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "": (
        {},
        (
            *("signal", "vint", "rs", "collection", "collection_total", "collection_estimate"),
            *("rs_external", "rs_internal", *_FITTED),
        ),
    ),
    "per-pixel offset": ({"voltage.offset": "pixel"}, ("vint", "rs")),
    "second diode": ({"diode.second_diode": True}, (*_FITTED, "j02")),
    "dark-sweep": ({"diode.method": "dark-sweep"}, _FITTED),
    "two-image": ({"diode.method": "two-image"}, ("rs_local",)),
    "equal-luminescence": ({"diode.method": "equal-luminescence"}, ("rs_local",)),
}


def _misread(folder: Path, off: Mapping[str, float], rng: np.random.Generator) -> None:
    """Puts the errors of the meters, the thermometer and the shutter into the frame table."""
    table = pd.read_csv(folder / "frames.csv")
    signal, lit = table["kind"] == "signal", table["suns"] > 0
    table["voltage_V"] += off["voltage_V"]
    table["current_mA"] *= 1 + off["current"]
    table.loc[lit, "suns"] *= 1 + off["light_per_decade"] * np.log10(table.loc[lit, "suns"])
    table.loc[signal, "exposure_s"] *= rng.normal(1, Uncertainty().repeatability, signal.sum())
    if "temperature_K" in table:
        warming = table["temperature_K"] - table["temperature_K"].min()
        table["temperature_K"] += off["temperature_change"] * warming
    table.to_csv(folder / "frames.csv", index=False)


def _one_rig(folder: Path, number: int, off: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """Each figure's error and its stated uncertainty. Every other pair of rigs has faults, and their cures."""
    rng, faulty = np.random.default_rng(number), number // 2 % 2
    heating, leads, uneven, leak = faulty * rng.uniform([1, 0.02, 0, 0], [5, 0.2, 0.3, 0.03])
    faults = Faults(
        heating_K=heating,
        lead_resistance_ohm=leads,
        uneven=uneven,
        leak=leak,
        temperature_error_K=off["temperature_K"],
        area_error=off["area"],
        light_error=off["light"],
    )
    cell, outline = ("silicon", "cigs")[number % 2], _OUTLINES[number % 3]
    truth = write_faulty_rig(
        folder, faults, cured=True, cell=cell, outline=outline, shape=(40, 48), seed=number
    )
    _misread(folder, off, rng)
    stated = {
        "electrical.lead_resistance_ohm": float(leads * (1 + off["leads"])),
        "absorber.band_gap_eV": BAND_GAP_EV + off["band_gap_eV"],
    }
    found = (
        lumimage.analyze(lumimage.open(folder, overrides=stated), ["rs", "rs_external", "j0"])
        .findings()
        .results
    )
    true = {key: float(truth[key]) for key in (*_JUDGED, "voc_V")} | {
        "ideality": truth["diode_ideality"],
        "rs_local_ohm_cm2": np.nanmean(truth["rs_local"]),
        "j0_A_cm2": np.nanmean(truth["j0"]),
    }
    return {key: (found[key].value - value, found[key].uncertainty) for key, value in true.items()}


def figure_errors(scratch: Path, rigs: int = RIGS) -> dict[str, np.ndarray]:
    """For each figure, (rig, 2): its error and its stated uncertainty."""
    # A Latin hypercube spreads each input's errors evenly over their distribution.
    draws = norm.ppf(qmc.LatinHypercube(len(_INPUTS), seed=0).random(rigs))
    errors = defaultdict(list)
    for number, draw in enumerate(draws):
        off = {
            name: float(one * getattr(Uncertainty(), name)) for name, one in zip(_INPUTS, draw, strict=True)
        }
        for key, pair in _one_rig(scratch / f"rig-{number}", number, off).items():
            errors[key].append(pair)
    return {key: np.array(pairs, float) for key, pairs in errors.items()}


def _photograph_again(source: Path, glow: np.ndarray, folder: Path, seed: int) -> Path:
    folder.mkdir()
    recording = Recording(folder, SimulatedCamera(glow.shape[1:], seed), compression=None)
    recording.add_darks_and_flats((0.01, 0.5, 10.0), darks=4, flats=6)
    rows = pd.read_csv(source / "frames.csv").query("kind == 'signal'")[["voltage_V", "current_mA", "suns"]]
    for rate, conditions in zip(np.nan_to_num(glow), rows.to_dict("records"), strict=True):
        recording.add("signal", rate, **conditions)
    recording.finish({"sample": {"temperature_K": TEMPERATURE_K, "area_cm2": AREA_CM2}}, {})
    return folder


def _share_within(first: Any, second: Any, name: str) -> float:
    """A frame's common factor or offset is not the pixels' noise, and its error stands in the figures."""
    one, other = first[name].values, second[name].values
    known = np.isfinite(one + other)
    sigma = np.hypot(first[f"{name}_sigma"].values, second[f"{name}_sigma"].values)
    if name in ("signal", "j0"):
        other = other * np.median((one / other)[known])
    # Where a frame is its own reference, value and sigma are 0 but for rounding.
    known &= sigma > 1e-2 * np.nanmedian(sigma)
    return float(np.mean(abs(one - other)[known] < sigma[known]))


def map_coverage(scratch: Path) -> dict[tuple[str, str], list[float]]:
    """For each map and way of making it, the share of pixels within one sigma: in silicon, and in CIGS."""
    shares = defaultdict(list)
    for cell in ("silicon", "cigs"):
        glow = write_faulty_rig(scratch / cell, cell=cell, shape=(80, 96))["signal"]
        folders = [
            _photograph_again(scratch / cell, glow, scratch / f"{cell}-{seed}", seed) for seed in (1, 2)
        ]
        for way, (settings, names) in _MAP_RUNS.items():
            if way == "second diode" and cell == "cigs":
                continue
            asked = [name + suffix for name in names for suffix in ("", "_sigma")]
            both = [
                lumimage.analyze(lumimage.open(one, overrides=settings), asked).maps.compute()
                for one in folders
            ]
            for name in names:
                shares[name, way].append(_share_within(*both, name))
    return shares


def _outcome(work: str, shares: list[float], band: tuple[float, float] | None, checked: str) -> Outcome:
    target = f"{100 * band[0]:.0f} to {100 * band[1]:.0f} %" if band else "aim: at least 60 %"
    low, high = band or (0.6, 1)
    figure = ", ".join(f"{100 * share:.0f} %" for share in shares)
    return Outcome(work, "", "", figure, target, all(low <= share <= high for share in shares), checked)


def figures_covered(scratch: Path, rigs: int = RIGS) -> Iterator[Outcome]:
    for key, pairs in figure_errors(scratch, rigs).items():
        once, twice = (float(np.mean(abs(pairs[:, 0]) < times * pairs[:, 1])) for times in (1, 2))
        checked = f"{100 * twice:.0f} % within two; median uncertainty {np.median(pairs[:, 1]):.2g}"
        band = FIGURES_COVER if key in _JUDGED else None
        yield _outcome(f"{key} within one uncertainty, {rigs} rigs", [once], band, checked)


def maps_covered(scratch: Path) -> Iterator[Outcome]:
    for (name, way), shares in map_coverage(scratch).items():
        work = f"{name}{way and f' ({way})'} within one sigma"
        yield _outcome(work, shares, MAPS_COVER, ", ".join(("silicon", "CIGS")[: len(shares)]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="lumimage-coverage-") as folder:
        rigs = int(sys.argv[1]) if sys.argv[1:] else RIGS
        outcomes = [*maps_covered(Path(folder)), *(figures_covered(Path(folder), rigs) if rigs else ())]
    for one in outcomes:
        print(
            f"| {one.work} | {one.figure} | {one.target}{'' if one.met else ': **missed**'} | {one.accuracy} |"
        )
    sys.exit(not all(one.met or one.target.startswith("aim") for one in outcomes))

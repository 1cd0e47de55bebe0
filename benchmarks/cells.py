"""Random simulated cells on faulty rigs: is a map right when it is called sound, and sound when it can be?

python -m benchmarks.cells [--seeds 0:200]     the tables by trait, and every cell that fails
python -m benchmarks.cells --seeds 17 --write FOLDER
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import lumimage
from benchmarks.timing import Outcome
from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.camera import SimulatedCamera
from lumimage.simulation.cell.traits import MATERIALS, TEMPERATURE_K, Traits
from lumimage.simulation.faults import KERNELS, Faults
from lumimage.simulation.faulty_rig import write_faulty_rig

CELLS = 200
LIMITS = {"vint": 1.0, "rs": 5.0, "rs_local": 5.0, "j0": 5.0}
"""The greatest median error of a sound map: in mV for ``vint``, and in per cent for the others."""
ALL, DIODE = tuple(LIMITS), ("rs_local", "j0")
SOUND_SHARE = 0.9
_SECOND_DIODE = "diode.second_diode"
_SHAPE = (56, 72)
_IDEALITIES = {"silicon": (1.0, 1.12), "cigs": (1.2, 1.6), "perovskite": (1.2, 1.8)}
_FAULT_SIZES = {
    "leak": (0.001, 0.1),
    "scatter": (0.02, 0.25),
    "uneven": (0.05, 0.4),
    "nonlinearity": (0.01, 0.1),
    "shutter_delay_s": (0.0005, 0.005),
    "heating_K": (0.5, 5),
    "lead_resistance_ohm": (0.02, 0.3),
    "gain_dB": (3, 18),
    "filter_OD": (0.1, 1),
    "no_darks": (1, 1),
    "meter_limit": (1.1, 1.5),
    "black_shift": (398, 410),
    "stray": (0.0005, 0.02),
}
_NEED_NO_CURE = {"no_darks", "meter_limit", "black_shift"}
"""No frame or setting is added for these faults."""
_FAULT_CHANCE, _UNCURED_CHANCE = 0.1, 0.2


@dataclass(frozen=True)
class Case:
    seed: int
    traits: Traits
    faults: Faults
    uncured: tuple[str, ...]
    dim_suns: tuple[float, ...]

    @classmethod
    def draw(cls, seed: int) -> "Case":
        rng = np.random.default_rng([seed, 1])
        traits = _draw_traits(rng)
        sizes = {name: _sometimes(rng, _FAULT_CHANCE, *span) for name, span in _FAULT_SIZES.items()}
        curable = [name for name, size in sizes.items() if size and name not in _NEED_NO_CURE]
        uncured = tuple(name for name in curable if name == "stray" or rng.random() < _UNCURED_CHANCE)
        faults = Faults(
            scatter_kernel=str(rng.choice(list(KERNELS))),
            scatter_range=round(rng.uniform(0.03, 0.1), 3),
            # No frame shows these three, so they stay within what a careful lab achieves.
            temperature_error_K=round(rng.uniform(-0.5, 0.5), 2),
            area_error=round(rng.uniform(-0.01, 0.01), 3),
            light_error=round(rng.uniform(-0.03, 0.03), 3),
            **sizes,
        )
        return cls(seed, traits, faults, uncured, (0.1, 0.02) if rng.random() < 0.5 else ())

    def write(self, folder: Path) -> dict[str, Any]:
        return write_faulty_rig(
            folder,
            self.faults,
            cured=True,
            uncured=self.uncured,
            cell=self.traits,
            dim_suns=self.dim_suns,
            shape=_SHAPE,
            seed=self.seed,
        )

    def labels(self) -> list[str]:
        """Name the groups of the table to which this cell belongs."""
        cell = self.traits
        shown = (
            "patches",
            "fingers",
            "bars",
            "ring",
            "rim",
            "substrate",
            "second_diode",
            "lateral",
            "tandem",
        )
        labels = [cell.material, f"outline {cell.outline}", *(name for name in shown if getattr(cell, name))]
        labels += ["stripes"] * (cell.stripes > 1) + [f"shunt {cell.shunt_place}"] * bool(cell.shunt)
        labels += [f"short circuit {cell.transport}"] * bool(cell.short_circuit)
        labels += ["dim open circuit"] * bool(self.dim_suns)
        faults = (name for name in _FAULT_SIZES if getattr(self.faults, name))
        return labels + [f"rig {name}" + " uncured" * (name in self.uncured) for name in faults]

    def __str__(self) -> str:
        plain = asdict(Traits()) | asdict(Faults()) | {"material": None}
        sizes = {name: size for name, size in asdict(self.faults).items() if name in _FAULT_SIZES}
        stated = asdict(self.traits) | sizes
        parts = [f"{name}={value}" for name, value in stated.items() if value != plain[name]]
        parts += ["dim open circuit"] * bool(self.dim_suns) + [f"uncured {name}" for name in self.uncured]
        return ", ".join(parts)

    def left_open(self, truth: dict[str, Any]) -> dict[str, tuple[str, ...]]:
        """Name each reason why the frames leave maps open, with those maps. It follows from the truth, not a run."""
        cell, faults, camera = self.traits, self.faults, SimulatedCamera(_SHAPE)
        glow, ideality = truth["vint_sc_V"] - truth["vint_V"][0], truth["diode_ideality"]
        glow, j0 = np.exp(glow / thermal_voltage(TEMPERATURE_K)), truth["j0"][~truth["outside"]]
        # A pin junction's resistance at short circuit is Vint / Jsc, and falls as the luminescence rises.
        internal = 1e3 * truth["vint_sc_V"] / truth["current_density_mA_cm2"][1] * glow
        pin, metal = cell.transport == "pin", cell.fingers or cell.bars or cell.ring or cell.rim
        reasons = {
            "tandem": (cell.tandem, ALL),
            "no cure": (self.uncured, ALL),
            "no margin": (cell.outline == "full", ALL),
            "no darks": (faults.no_darks, ALL),
            "darks all 0": (faults.black_shift > np.percentile(camera.offset, 99.9) + 1, ALL),
            "shunt": (_shunt_drop_mV(cell, truth) > LIMITS["vint"] / 2, ("vint", "rs", "j0")),
            "shaded pin junction": (pin and metal, ALL),
            "resistive pin junction": (pin and internal > truth["r_ext_ohm_cm2"] / 2, DIODE),
            "joined pixels": (cell.stripes > 1 or cell.lateral, DIODE),
            "second diode": (cell.second_diode, ("j0",)),
            "peak of J0": (np.mean(j0 > 1.25 * j0.mean()) > 0.002, ("j0",)),
            "glow at ideality 1": (not pin and ideality < 1.02 and glow > LIMITS["j0"] / 200, ("j0",)),
        }
        return {name: maps for name, (holds, maps) in reasons.items() if holds}

    def correctable(self, truth: dict[str, Any]) -> set[str]:
        """Return the maps that the frames determine."""
        return set(ALL).difference(*self.left_open(truth).values())


def _sometimes(rng: np.random.Generator, chance: float, low: float, high: float) -> float:
    """Return 0, or with the given chance a size that is even in its logarithm."""
    size = float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")
    return size if rng.random() < chance else 0.0


def _draw_traits(rng: np.random.Generator) -> Traits:
    material = str(rng.choice(list(MATERIALS)))
    wafer = material == "silicon"
    stripes = int(rng.integers(3, 7)) if not wafer and rng.random() < 0.12 else 1
    shapes = rng.choice(["rectangle", "disc", "tilted", "cut-off", "full"], p=[0.45, 0.25, 0.14, 0.12, 0.04])
    outline = "rectangle" if stripes > 1 else str(shapes)
    short_circuit, shunt = _sometimes(rng, 0.5, 0.01, 0.3), _sometimes(rng, 0.25, 0.002, 0.15)
    return Traits(
        material=material,
        ideality=1.0 if wafer and rng.random() < 0.6 else round(rng.uniform(*_IDEALITIES[material]), 2),
        brightness=_sometimes(rng, 1, 3e4, 1e6),
        unevenness=_sometimes(rng, 1, 0.4, 2),
        patches=_sometimes(rng, 0.25, 0.3, 2),
        outline=outline,
        fingers=_sometimes(rng, 0.6 if wafer else 0.15, 0.02, 0.1),
        bars=int(rng.integers(1, 3)) if rng.random() < (0.4 if wafer else 0.05) else 0,
        ring=outline == "disc" and rng.random() < 0.5,
        rim=_sometimes(rng, 0.12, 0.05, 0.5),
        stripes=stripes,
        substrate=not wafer and stripes == 1 and outline != "full" and rng.random() < 0.25,
        shunt=shunt,
        shunt_place=("edge", "everywhere", "local")[rng.integers(3)] if shunt else "edge",
        short_circuit=short_circuit or None,
        transport=("pn", "pin", "constant")[rng.integers(3)] if short_circuit else "pn",
        second_diode=_sometimes(rng, 0.15, 0.03, 0.4),
        lateral=_sometimes(rng, 0.2, 0.3, 0.9),
        tandem=material == "perovskite" and rng.random() < 0.12,
    )


def _shunt_drop_mV(cell: Traits, truth: dict[str, Any]) -> float:
    """Return the shunt's current at Voc times the true series resistance there."""
    voltage = truth["voltage_V"] / cell.stripes
    near = (abs(voltage - voltage[0]) < 0.015) & (truth["suns"] == 1)
    slope = np.polyfit(truth["current_density_mA_cm2"][near], (truth["vint_V"] - voltage)[near], 1)[0]
    return float(1e3 * abs(slope) * cell.shunt * MATERIALS[cell.material].photocurrent)


@dataclass(frozen=True)
class Judged:
    """What a run made of one map of one cell."""

    case: Case
    name: str
    correctable: bool
    verdict: str
    reasons: Sequence[str]
    error: float = np.nan
    worst_point: float = 0.0
    """The greatest bias of ``vint`` at any one point, in mV, which the median over all points can hide."""

    @property
    def sound(self) -> bool:
        return self.verdict == "sound"

    @property
    def wrong(self) -> bool:
        return self.sound and not self.error <= LIMITS[self.name]

    @property
    def wrong_at_a_point(self) -> bool:
        return self.sound and self.worst_point > LIMITS["vint"]

    @property
    def failing(self) -> bool:
        return (
            self.wrong or self.wrong_at_a_point or self.verdict == "crashed" or self.correctable > self.sound
        )

    def __str__(self) -> str:
        text = f"{self.name}: {self.verdict}{' but WRONG' * self.wrong}, {self.error:.2f} {_unit(self.name)}"
        if self.worst_point:
            text += f"; worst point {self.worst_point:.2f} mV{', WRONG there' * self.wrong_at_a_point}"
        return text


def median_error(name: str, values: np.ndarray, true: np.ndarray) -> float:
    """Return the median error of all values in a map. A value where there is no cell is infinitely wrong."""
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = 1e3 * abs(values - true) if name == "vint" else 100 * abs(values / true - 1)
    errors = np.where(np.isfinite(errors), errors, np.inf)[np.isfinite(values)]
    return float(np.median(errors)) if errors.size else np.nan


def worst_point_mV(vint: np.ndarray, true: np.ndarray) -> float:
    """Return the greatest median of a point's signed errors. Noise cancels in it, given a hundred pixels."""
    errors = (plane[np.isfinite(plane)] for plane in vint - true)
    return max((1e3 * abs(float(np.median(own))) for own in errors if own.size >= 100), default=0.0)


def judge(case: Case) -> list[Judged]:
    with tempfile.TemporaryDirectory(prefix="lumimage-cell-") as scratch:
        truth = case.write(Path(scratch))
        correctable = case.correctable(truth)
        names = list(LIMITS) if case.traits.stripes == 1 else ["vint", "rs"]
        return [Judged(case, name, name in correctable, *rest) for name, *rest in _run(scratch, names, truth)]


def _run(folder: str, names: list[str], truth: dict[str, Any]) -> list[tuple[Any, ...]]:
    """Return each map's name, verdict, reasons and errors."""
    try:
        measurement = lumimage.open(folder)
        results = lumimage.analyze(measurement, names)
        # The benchmark takes the one piece of advice that costs no frame, and so tests it too.
        if any(_SECOND_DIODE in check.cure for check in results.findings().checks):
            results = lumimage.analyze(
                lumimage.open(folder, overrides={_SECOND_DIODE: True}), [*names, "j02"]
            )
        findings, maps = results.findings(), results.maps.compute()
    except lumimage.InputError as error:
        if len(names) == 1:
            return [(names[0], "refused", [str(error)])]
        return [row for name in names for row in _run(folder, [name], truth)]
    except Exception as error:  # One crash must not hide the other cells, and it fails the benchmark.
        return [(name, "crashed", [repr(error)]) for name in names]
    rows = []
    for name in names:
        true, verdict = truth[name], findings.verdicts[name]
        if name == "j0":
            # With the run's own ideality and temperature, J0 must give the true recombination at Voc.
            reduced = truth["voc_V"] / thermal_voltage(measurement.settings.sample.temperature_K)
            second = maps["j02"].values * np.exp(reduced / 2) if "j02" in maps else 0.0
            slope = findings.results["diode_ideality"].value
            true = (truth["recombination_at_voc"] - second) / np.exp(reduced / slope)
        values = maps[name].values
        worst = worst_point_mV(values, true) if name == "vint" else 0.0
        rows.append((name, verdict.verdict, verdict.reasons, median_error(name, values, true), worst))
    return rows


@dataclass(frozen=True)
class Tally:
    """One map, over a group of cells."""

    cells: int
    sound: int
    worst: float
    wrong: int
    correctable: int
    earned: int
    """The number of correctable cells that are sound."""

    @classmethod
    def of(cls, judged: Sequence[Judged], name: str) -> "Tally":
        own = [one for one in judged if one.name == name]
        sound = [one for one in own if one.sound]
        return cls(
            cells=len(own),
            sound=len(sound),
            worst=float(np.max([one.error for one in sound], initial=0)),
            wrong=sum(one.wrong for one in own),
            correctable=sum(one.correctable for one in own),
            earned=sum(one.correctable for one in sound),
        )


def _unit(name: str) -> str:
    return "mV" if name == "vint" else "%"


def sound_when_earned(scratch: Path) -> Iterator[Outcome]:
    judged = [one for seed in range(CELLS) for one in judge(Case.draw(seed))]
    for name, limit in LIMITS.items():
        tally = Tally.of(judged, name)
        crashes = sum(one.verdict == "crashed" for one in judged if one.name == name)
        yield Outcome(
            f"`{name}` of {tally.cells} random simulated cells",
            f"{tally.sound} sound, of which {tally.wrong} are wrong",
            f"{tally.correctable} allow a correction",
            f"{tally.earned / tally.correctable:.0%} of those are sound",
            f"{SOUND_SHARE:.0%}, and no sound map off by over {limit:g} {_unit(name)}",
            tally.earned >= SOUND_SHARE * tally.correctable and not tally.wrong and not crashes,
            f"worst sound map: {tally.worst:.2f} {_unit(name)}; {crashes} crashes",
        )
    off, worst = (
        sum(one.wrong_at_a_point for one in judged),
        max(one.worst_point * one.sound for one in judged),
    )
    work, figure = "The worst point of each sound `vint`", f"at most {worst:.2f} mV"
    yield Outcome(work, f"{off} are off by over 1 mV", "", figure, "aim: 1 mV", not off, "")


def _print_table(judged: list[Judged]) -> None:
    print("Each entry: sound; worst median error among those; sound of the correctable.\n")
    print("| Cells | Number | " + " | ".join(f"`{name}`" for name in LIMITS) + " |\n" + "| --- " * 6 + "|")
    for label in ["all", *sorted({label for one in judged for label in one.case.labels()})]:
        group = [one for one in judged if label in ["all", *one.case.labels()]]
        tallies = {name: Tally.of(group, name) for name in LIMITS}
        entries = (
            f"{one.sound}; {one.worst:.2f} {_unit(name)}; {one.earned}/{one.correctable}"
            for name, one in tallies.items()
        )
        print(f"| {label} | {tallies['vint'].cells} | " + " | ".join(entries) + " |")


def _print_failures(judged: list[Judged]) -> None:
    failing = [one for one in judged if one.failing]
    for case in dict.fromkeys(one.case for one in failing):
        print(f"\nSeed {case.seed}: {case}")
        reasons: dict[str, list[str]] = {}
        for one in (one for one in failing if one.case is case):
            print(f"  {one}")
            for reason in () if one.sound else one.reasons:
                reasons.setdefault(reason, []).append(one.name)
        for reason, names in reasons.items():
            print(f"    ({', '.join(names)}) {reason}")


def _seeds(text: str) -> list[int]:
    first, _, end = text.partition(":")
    return list(range(int(first), int(end))) if end else [int(seed) for seed in text.split(",")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=_seeds, default=range(CELLS), help="such as 0:40, or 3,17")
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="write one cell into a new folder")
    options = parser.parse_args()
    cases = [Case.draw(seed) for seed in options.seeds]
    if options.write:
        if len(cases) != 1 or options.write.exists():
            parser.error("--write needs one seed, and a folder that does not exist yet.")
        cases[0].write(options.write)
        print(f"Wrote the simulated cell {options.write}: {cases[0]}")
        return
    judged = [one for case in cases for one in judge(case)]
    _print_table(judged)
    _print_failures(judged)


if __name__ == "__main__":
    main()

"""The main kinds of cell that labs have, as scenes of ``lumimage simulate``."""

from collections.abc import Sequence
from pathlib import Path

from lumimage.errors import InputError
from lumimage.simulation.cell.traits import Traits
from lumimage.simulation.faults import Faults
from lumimage.simulation.faulty_rig import write_faulty_rig
from lumimage.simulation.scene import Scene

_KINDS = {
    "perovskite_substrate": (
        "A simulated perovskite substrate with one contacted pixel. The rest glows at open circuit.",
        Traits(material="perovskite", substrate=True, patches=0),
    ),
    "probed_wafer": (
        "A simulated silicon cell under a grid of fingers and two wide probe bars, with lateral currents.",
        Traits(fingers=0.05, bars=2, lateral=0.5),
    ),
    "masked_cell": (
        "A simulated perovskite cell behind a shadow mask, whose unlit rim draws current.",
        Traits(material="perovskite", rim=0.3, transport="pin", short_circuit=0.02),
    ),
    "round_mesa": (
        "A simulated round CIGS mesa with a ring contact, and 20 % of its luminescence left at short circuit.",
        Traits(material="cigs", outline="disc", ring=True, short_circuit=0.2),
    ),
    "striped_module": (
        "A simulated CIGS module of five monolithic stripes, with lateral currents.",
        Traits(material="cigs", stripes=5, lateral=0.5),
    ),
    "shunted_cell": (
        "A simulated CIGS cell with a shunt at its edge, which takes a tenth of the photocurrent at Voc.",
        Traits(material="cigs", shunt=0.1),
    ),
    "filtered_tandem": (
        "A simulated perovskite-silicon tandem, seen through a filter that passes only the top cell's light.",
        Traits(material="perovskite", tandem=True),
    ),
}
_PLAIN = {"silicon_cell": Traits(), "cigs_cell": Traits(material="cigs")}
"""With a fault, these two scenes become plain cells of their material."""


def _scene(name: str, description: str, traits: Traits, faults: Faults, cured: bool) -> Scene:
    def write(folder: Path, shape: tuple[int, int], seed: int) -> None:
        write_faulty_rig(folder, faults, cured=cured, cell=traits, shape=shape, seed=seed, compression="zlib")

    return Scene(name, description, (96, 128) if name in _PLAIN else (96, 96), write)


SCENES = [_scene(name, *kind, Faults(), cured=True) for name, kind in _KINDS.items()]


def faulty_scene(scene: str, assignments: Sequence[str], cured: bool) -> tuple[Scene, str]:
    """Return the scene for ``lumimage simulate --fault``, and the command's options that make it."""
    cells = _PLAIN | {name: traits for name, (_, traits) in _KINDS.items()}
    if scene not in cells:
        raise InputError(f"--fault and --cured go with these scenes: {', '.join(cells)}.")
    description = f"A simulated cell, on a rig with these faults: {', '.join(assignments) or 'none'}."
    options = "".join(f" --fault {one}" for one in assignments) + " --cured" * cured
    return _scene(scene, description, cells[scene], Faults.from_assignments(assignments), cured), options

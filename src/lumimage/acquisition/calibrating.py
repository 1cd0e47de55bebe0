"""The guided calibration: the frames that need hands, taken once for a rig and stored."""

from collections.abc import Callable
from pathlib import Path

from lumimage.acquisition.exposure import Exposer, Picture
from lumimage.acquisition.options import Plan
from lumimage.acquisition.rig import Rig
from lumimage.acquisition.station import Station
from lumimage.simulation.rig import SimulatedRig

CALIBRATION_NAME = "rig.lumcal"
_REQUESTS = {
    "dark": "Take the cell out, close the enclosure, and switch any other lamp off.",
    "flat": "Fill the picture with an even, steady lamp near the emission's wavelength.",
    "blank": "Take that lamp away. Put in a stand-in that reflects like the cell, but does not glow.",
    "illumination": "Put an evenly glowing plate, or an even white card, in the cell's place.",
}
"""This is what the user is asked to do before the frames of each kind."""
_FRAMES = 8  # Their mean adds a third of one frame's noise to a map.
_BLANKS = 4  # A leak is small, and its frames are long.


def requests(plan: Plan) -> list[str]:
    """List what the user will be asked to do."""
    return [
        _REQUESTS[kind] for kind in ("dark", "flat", *("blank", "illumination") * bool(plan.suns), "dark")
    ]


def guide(rig: Rig, ask: Callable[[str], None]) -> Callable[[str], None]:
    """Give the function that gets the rig ready for frames of a kind. A simulated rig needs no hands for that."""
    camera = getattr(rig, "camera", None)
    if simulated := next((one for one in (rig, camera) if isinstance(one, SimulatedRig)), None):
        return simulated.put_in_view
    return lambda kind: ask(_REQUESTS[kind])


def take_calibration(station: Station, prepare: Callable[[str], None]) -> None:
    """Record flats, blanks, illumination frames and darks. ``prepare`` is given each kind before its frames."""
    suns = station.plan.suns

    def begin(kind: str, light: float) -> None:
        # Hands go into the enclosure, so the excitation is off meanwhile.
        station.rig.set_light(0.0)
        prepare(kind)
        station.step = f"{kind.capitalize()} frames"
        station.rig.set_light(light)

    def record(kind: str, exposures: list[float]) -> None:
        for seconds in exposures:
            if not (picture := exposer.take(seconds)).is_clipped:
                station.record(
                    picture.raw, kind=kind, exposure_s=picture.seconds, suns=station.rig.suns or None
                )
                taken.append(picture.seconds)

    def is_seen(kind: str, trial: Picture) -> bool:
        if not (seen := exposer.shows_light(trial)):
            station.note(f"The camera saw no light for the {kind} frames, so there are none.")
        return seen

    begin("dark", 0.0)
    exposer, taken = Exposer(station), list[float]()
    begin("flat", 0.0)
    if is_seen("flat", trial := exposer.search()):
        seconds = exposer.better(trial)
        record("flat", exposer.series(seconds) + [seconds] * (_FRAMES - 3))
    if suns:
        begin("blank", suns)
        record("blank", [exposer.search().seconds] * _BLANKS)
        begin("illumination", suns)
        if is_seen("illumination", trial := exposer.search()):
            record("illumination", [trial.seconds] * _FRAMES)
    begin("dark", 0.0)
    for seconds in dict.fromkeys(
        [min(taken, default=exposer.allowed(0)), max(taken, default=exposer.allowed(1))]
    ):
        exposer.darks(seconds, _BLANKS)


def store(folder: Path) -> Path:
    """Store the frames of a calibration as one file in their folder."""
    from lumimage.calibration.spectral.store import store_calibration
    from lumimage.io.folder import open as open_measurement

    store_calibration(open_measurement(folder), folder / CALIBRATION_NAME)
    return folder / CALIBRATION_NAME

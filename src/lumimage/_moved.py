"""Keeps public names importable from the modules that defined them in an earlier release."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_HOMES = {
    "lumimage.measurement": "lumimage.model.measurement",
    "lumimage.findings": "lumimage.model.findings",
    "lumimage.flags": "lumimage.model.flags",
    "lumimage.calibration.bad_pixels": "lumimage.calibration.camera.bad_pixels",
    "lumimage.calibration.dark": "lumimage.calibration.camera.dark",
    "lumimage.calibration.flat": "lumimage.calibration.camera.flat",
    "lumimage.calibration.mask": "lumimage.calibration.sample.mask",
    "lumimage.calibration.repeats": "lumimage.calibration.camera.repeats",
    "lumimage.physics.decay": "lumimage.physics.absorber.decay",
    "lumimage.physics.intensity": "lumimage.physics.absorber.intensity",
    "lumimage.physics.local_diode": "lumimage.physics.device.local_diode",
    "lumimage.physics.peak": "lumimage.physics.absorber.peak",
    "lumimage.physics.planck": "lumimage.physics.absorber.planck",
    "lumimage.physics.planck_fit": "lumimage.physics.absorber.planck_fit",
    "lumimage.physics.radiative_limit": "lumimage.physics.absorber.radiative_limit",
}


class _OldHomes:
    """An import finder and loader that answers an old module name with the module itself."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW_HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NEW_HOMES[module.__name__])


def keep_old_homes() -> None:
    sys.meta_path.append(_OldHomes())

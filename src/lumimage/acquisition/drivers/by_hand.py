"""A light that the user switches when asked."""

from collections.abc import Callable

from lumimage.acquisition.drivers.base import Bench, Driver


class HandLight(Driver):
    def open(self, bench: Bench) -> "AskedLight":
        return AskedLight(bench.ask)


class AskedLight:
    """Asks for each change of the light, and for none that would leave it as it is."""

    def __init__(self, ask: Callable[[str], None]) -> None:
        self._ask = ask
        self._suns: float | None = None

    def set_light(self, suns: float) -> None:
        if suns == self._suns:
            return
        # If the question is never answered, nobody knows how the light was left.
        self._suns = None
        level = f"{suns:g} sun" + ("" if suns == 1 else "s")
        self._ask(f"Set the light to {level}." if suns else "Switch the light off.")
        self._suns = suns

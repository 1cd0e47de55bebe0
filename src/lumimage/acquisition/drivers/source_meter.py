"""A safe conversation with a Keithley 2400 or 2450, through PyMeasure's drivers."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pymeasure.adapters import VISAAdapter
from pymeasure.instruments.keithley import Keithley2400, Keithley2450

from lumimage.acquisition.drivers.base import cause_of, left_safe
from lumimage.errors import InputError, LumimageError

if TYPE_CHECKING:
    from lumimage.acquisition.drivers.keithley import Keithley

Mode = Literal["voltage", "current"]
_OVERFLOW = 9e37
"""A meter gives 9.9e37 for a value beyond its range, and 9.91e37 for none."""
_STALE_REPLIES = 2
"""At most one reply waits after a query that was cut short, and one more after a recovery that was."""


class SourceMeter(ABC):
    """One meter. Its output goes on only after it has accepted the limit and the level."""

    models: ClassVar[tuple[str, ...]]
    """These models take the same commands."""
    _instrument: Any

    def __init__(self, name: str) -> None:
        self.name = name
        self._mode: Mode | None = None
        self._limit = math.nan
        self._cut_short = False

    @property
    def is_on(self) -> bool:
        return self._mode is not None

    def prepare(self, entry: "Keithley") -> None:
        """Reset the meter, which leaves its output off and all its ranges automatic, and set how it measures."""
        with self._talking():
            self._instrument.reset()
            self._instrument.clear()
            self._configure(entry)
            self._check_errors()

    def source(self, mode: Mode, level: float, limit: float) -> None:
        """Source a voltage or a current, with a limit on the other."""
        instrument, was_on = self._instrument, self._mode == mode and not self._cut_short
        with self._talking():
            if not was_on:
                # Otherwise the cell would get the level that the other mode last had.
                instrument.disable_source()
                self._select(mode)
            if not was_on or limit != self._limit:
                setattr(
                    instrument, "compliance_current" if mode == "voltage" else "compliance_voltage", limit
                )
                self._check_errors()
            setattr(instrument, f"source_{mode}", level)
            self._check_errors()
            if not was_on:
                instrument.enable_source()
                self._check_output(True)
            self._mode, self._limit = mode, limit

    def read(self) -> tuple[float, float]:
        """Return the measured volts, and the amperes out of HI. A value beyond the range is infinite."""
        with self._talking():
            # A 2450 goes on giving numbers after its output has been switched off.
            self._check_output(True)
            volts, amperes = (one if abs(one) < _OVERFLOW else math.inf for one in self._measure())
        return volts, amperes

    def switch_off(self) -> None:
        """Open the output's relay, and make sure that it is open."""
        self._mode = None
        with self._talking():
            self._instrument.disable_source()
            self._check_output(False)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            if self._cut_short:
                self._recover()
            self._cut_short = True
            yield
            self._cut_short = False
        except LumimageError:
            raise
        except Exception as error:
            raise LumimageError(
                f"{self.name} gave no proper answer ({cause_of(error)}). Check its cable and its power."
            ) from error

    def _recover(self) -> None:
        """After an error or Ctrl-C, switch off, and skip any reply that would be taken for that to the next query."""
        self._mode = None
        self._instrument.disable_source()
        self._instrument.clear()
        self._instrument.write("*IDN?")
        if not any("KEITHLEY" in self._instrument.read().upper() for _ in range(_STALE_REPLIES + 1)):
            raise ValueError("its replies are out of step")

    def _check_errors(self) -> None:
        code, *words = self._instrument.next_error
        if int(code):
            raise LumimageError(
                f"{self.name} refused a command ({int(code)}, {words[0]}). "
                "Check that the limits are within its ranges."
            )

    def _check_output(self, on: bool) -> None:
        # PyMeasure's own property for the 2450 is true for any reply.
        if bool(int(self._instrument.ask("OUTPUT?"))) != on:
            cure = "Check its interlock, and leave its keys alone." if on else "Press its OUTPUT key."
            raise LumimageError(f"The output is {'off' if on else 'still on'} at {self.name}. {cure}")

    @abstractmethod
    def _configure(self, entry: "Keithley") -> None:
        """Set the sensing, and the one output-off state that opens the relay. The normal one sources 0 V."""

    @abstractmethod
    def _select(self, mode: Mode) -> None: ...

    @abstractmethod
    def _measure(self) -> tuple[float, float]: ...


class _Meter2400(SourceMeter):
    models = ("2400", "2401", "2410", "2420", "2425", "2440")

    def __init__(self, name: str, adapter: VISAAdapter) -> None:
        super().__init__(name)
        self._instrument = Keithley2400(adapter)

    def _configure(self, entry: "Keithley") -> None:
        meter = self._instrument
        meter.output_off_state = "disconnected"
        meter.front_terminals_enabled = entry.terminals == "front"
        meter.wires = entry.wires
        meter.current_nplc = entry.nplc
        # Automatic ohms would choose a test current of its own.
        meter.resistance_mode_auto_enabled = False
        meter.reset_data_format()

    def _select(self, mode: Mode) -> None:
        self._instrument.source_mode = mode

    def _measure(self) -> tuple[float, float]:
        # Unless both are measured, the meter reports the set value of the one that it sources.
        values = self._instrument.measure_all()
        return values["voltage"], values["current"]


class _Meter2450(SourceMeter):
    """PyMeasure's driver lacks the sensing of voltage and current, and readback, so those are plain commands."""

    models = ("2450",)

    def __init__(self, name: str, adapter: VISAAdapter) -> None:
        super().__init__(name)
        self._instrument = Keithley2450(adapter)
        if (language := self._instrument.ask("*LANG?").strip()) != "SCPI":
            raise LumimageError(
                f"{name} uses the command set {language}. Choose SCPI under MENU, Settings, Command Set."
            )

    def _configure(self, entry: "Keithley") -> None:
        meter = self._instrument
        meter.voltage_output_off_state = meter.current_output_off_state = "HIMP"
        (meter.use_front_terminals if entry.terminals == "front" else meter.use_rear_terminals)()
        meter.voltage_nplc = meter.current_nplc = entry.nplc
        for function in ("VOLT", "CURR"):
            meter.write(f":SENS:{function}:RSEN {int(entry.wires == 4)}")
            meter.write(f":SOUR:{function}:READ:BACK 1")

    def _select(self, mode: Mode) -> None:
        self._instrument.source_mode = mode
        measured = "CURR" if mode == "voltage" else "VOLT"
        self._instrument.write(f":SENS:FUNC '{measured}'")
        self._instrument.write(f":SENS:{measured}:RANG:AUTO 1")

    def _measure(self) -> tuple[float, float]:
        sourced, measured = self._instrument.values(':READ? "defbuffer1", SOUR, READ')
        return (sourced, measured) if self._mode == "voltage" else (measured, sourced)


_METERS: dict[str, type[_Meter2400 | _Meter2450]] = {"2400": _Meter2400, "2450": _Meter2450}


@contextmanager
def connected(entry: "Keithley", where: str) -> Iterator[SourceMeter]:
    """Open a meter with its output off, and leave it so. Any other instrument is only asked for its name."""
    name = f"The Keithley {entry.model} at {entry.address}"
    with closing(_port(entry, where)) as adapter:
        try:
            adapter.write("*IDN?")
            _check_identity(adapter.read().strip(), entry)
            meter = _METERS[entry.model](name, adapter)
            meter.prepare(entry)
        except LumimageError as error:
            raise InputError(f"{where}: {error}") from None
        except Exception as error:
            raise InputError(
                f"{where}: {name} does not answer ({cause_of(error)}). Switch it on, and check the cable and the "
                "address. On a serial port, set the meter to the same baud_rate, and its terminator to LF."
            ) from None
        with left_safe(meter.switch_off, f"{name} may still be on: switch its output off by hand."):
            yield meter


def _port(entry: "Keithley", where: str) -> VISAAdapter:
    try:
        return VISAAdapter(
            entry.address,
            entry.visa_library,
            timeout=1e3 * entry.timeout_s,
            read_termination="\n",
            asrl={"baud_rate": entry.baud_rate},
        )
    except Exception as error:
        raise InputError(
            f"{where}: {entry.address} cannot be opened ({cause_of(error)}). Check the address, and close any other "
            "program that uses the meter. GPIB and USB need a VISA library, such as NI-VISA."
        ) from None


def _check_identity(identity: str, entry: "Keithley") -> None:
    found = re.search(r"KEITHLEY.*MODEL (\w+)", identity.upper())
    fitting = next((key for key, meter in _METERS.items() if found and found[1] in meter.models), None)
    if fitting != entry.model:
        cure = f'Write driver = "keithley{fitting}".' if fitting else "Check the address."
        raise InputError(f"{entry.address} answers as {identity!r}, not as a Keithley {entry.model}. {cure}")

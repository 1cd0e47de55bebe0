"""Simulated Keithley meters in the place of PyVISA's ports, so that PyMeasure's adapter and drivers run unchanged.

They start as a reset leaves the real ones: two wires, an output-off state that sources 0 V, and a reading that
holds the set value. A command that they do not know goes into their error queue.
"""

import re
from collections import deque
from types import SimpleNamespace

import pytest

from lumimage.simulation.rig import SimulatedRig

pyvisa = pytest.importorskip("pyvisa")
pytest.importorskip("pymeasure")

LEAD_OHM = 0.5
SET_ERROR_V = 3e-4
"""A source misses its set voltage by this much, so that only a measured voltage is right."""


class Cell:
    """The simulated rig's cell as a meter's load."""

    def __init__(self, rig=None):
        self.rig = rig or SimulatedRig("wafer", shape=(32, 32))

    def drive(self, mode, level, limit):
        if mode == "VOLT":
            self.rig.set_voltage(level, limit)
            return
        assert not level
        self.rig.open_circuit()
        if self.rig.state().voltage > limit:
            self.rig.set_voltage(limit, 1.0)

    def release(self):
        self.rig.open_circuit()

    def read(self):
        return self.rig.read()


class Led:
    """A lamp of 2.5 V and 2 Ω, which gives one sun at 0.5 A."""

    def __init__(self, rig=None):
        self.rig, self.amperes = rig, 0.0

    def drive(self, mode, level, limit):
        self.amperes = min(level, max(limit - 2.5, 0) / 2) if mode == "CURR" else 0.0
        if self.rig:
            self.rig.set_light(2 * self.amperes)

    def release(self):
        self.drive("CURR", 0.0, 0.0)

    def read(self):
        return 2.5 + 2 * self.amperes, self.amperes


def _short(header):
    """SCPI takes a word's first four letters, or three if the fourth is a vowel."""
    words = header.upper().strip(":?").split(":")
    words = [word if len(word) <= 4 else word[: 3 if word[3] in "AEIOU" else 4] for word in words]
    return ":".join(word for word in words if word != "LEV")


class Meter:
    def __init__(self, model, load, language="SCPI"):
        self.model, self.load, self.language = model, load, language
        self.commands, self.driven, self.replies, self.errors = [], [], deque(), deque()
        self.closed = self.deaf = False
        self.refused = None
        self.before_reply = lambda: None
        self.reset()

    def reset(self):
        self.state = {
            "OUTP": "0",
            "SOUR:FUNC": "VOLT",
            "SOUR:VOLT": "0",
            "SOUR:CURR": "0",
            "ROUT:TERM": "FRON",
        }
        both = {"SENS:CURR:NPLC": "1", "SENS:VOLT:NPLC": "1"}
        if self.model == "2450":
            self.state |= both | {"SOUR:VOLT:ILIM": "105e-6", "SOUR:CURR:VLIM": "21", "SENS:FUNC": "'CURR'"}
            for one in ("VOLT", "CURR"):
                self.state |= {f"OUTP:{one}:SMOD": "NORM", f"SENS:{one}:RSEN": "0"}
                self.state |= {f"SOUR:{one}:READ:BACK": "0", f"SENS:{one}:RANG:AUTO": "1"}
        else:
            self.state |= both | {"SENS:CURR:PROT": "105e-6", "SENS:VOLT:PROT": "21", "OUTP:SMOD": "NORM"}
            self.state |= {"SYST:RSEN": "0", "SENS:RES:MODE": "AUTO", "FORM:ELEM": "", "SENS:FUNC:ALL": None}

    @property
    def on(self):
        return self.state["OUTP"] in ("1", "ON")

    @property
    def relay_is_open(self):
        key = f"OUTP:{self.state['SOUR:FUNC']}:SMOD" if self.model == "2450" else "OUTP:SMOD"
        return not self.on and self.state[key] == "HIMP"

    def write(self, line):
        assert not self.closed
        for command in filter(None, line.split(";")):
            self.commands.append(command)
            if not self.deaf:
                self._obey(*command.partition(" ")[::2])

    def read(self):
        self.before_reply()
        if not self.replies:
            raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_timeout)
        return self.replies.popleft()

    def close(self):
        self.closed = True

    def _obey(self, header, value):
        key = _short(header)
        if header.endswith("?"):
            self.replies.append(self._answer(key, value))
        elif key == "*RST":
            self.reset()
        elif key == "*CLS":
            self.errors.clear()
        elif self.refused and re.fullmatch(self.refused, key):
            self.errors.append('-222,"Parameter data out of range"')
        elif key in self.state:
            self.state[key] = value
        elif key != "STAT:PRES":
            self.errors.append('-113,"Undefined header"')
        self._drive()

    def _drive(self):
        mode = self.state["SOUR:FUNC"]
        if self.relay_is_open:
            self.load.release()
        elif not self.on:
            self.load.drive("VOLT", 0.0, 1e-6)
        else:
            limits = (
                ("SOUR:VOLT:ILIM", "SOUR:CURR:VLIM")
                if self.model == "2450"
                else ("SENS:CURR:PROT", "SENS:VOLT:PROT")
            )
            drive = mode, float(self.state[f"SOUR:{mode}"]), float(self.state[limits[mode == "CURR"]])
            if drive not in self.driven[-1:]:
                self.driven.append(drive)
            self.load.drive(mode, drive[1] + SET_ERROR_V * (mode == "VOLT"), drive[2])

    def _answer(self, key, value):
        if key == "READ":
            return ",".join(f"{one:+.6E}" for one in self._reading(value))
        if key == "SYST:ERR":
            return self.errors.popleft() if self.errors else '0,"No error"'
        identity = f"KEITHLEY INSTRUMENTS INC.,MODEL {self.model},0000000,simulated"
        return {"*IDN": identity, "*LAN": self.language, "OUTP": str(int(self.on))}[key]

    def _reading(self, elements):
        state, mode = self.state, self.state["SOUR:FUNC"]
        volts, amperes = self.load.read()
        sensed = state.get("SENS:FUNC", "").strip("'")
        if state[f"SENS:{sensed}:RSEN" if self.model == "2450" else "SYST:RSEN"] == "0":
            volts += LEAD_OHM * amperes
        measured = {"VOLT": volts, "CURR": amperes}
        if self.model == "2450":
            assert elements == '"defbuffer1", SOUR, READ'
            back = state[f"SOUR:{mode}:READ:BACK"] == "1"
            return measured[mode] if back else float(state[f"SOUR:{mode}"]), measured[sensed]
        assert self.on
        assert state["SENS:RES:MODE"] == "MAN"
        if state["SENS:FUNC:ALL"] is None:
            volts = float(state["SOUR:VOLT"]) if mode == "VOLT" else 9.91e37
        return volts, amperes, 9.91e37, 0.0, 0.0


def plug_in(monkeypatch, meters):
    """Make these meters, by address, the only ones that PyVISA can reach."""

    def open_resource(address, **_):
        if address not in meters:
            raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_resource_not_found)
        meter = meters[address]
        meter.closed = False
        port = SimpleNamespace(write=meter.write, read=meter.read)
        # An adapter closes its port again when it is collected, by when the meter may have a new one.
        port.close = lambda: (meter.close(), setattr(port, "close", lambda: None))
        return port

    manager = SimpleNamespace(
        open_resource=open_resource,
        resource_info=lambda _: SimpleNamespace(interface_type=pyvisa.constants.InterfaceType.gpib),
    )
    monkeypatch.setattr(pyvisa, "ResourceManager", lambda _: manager)
    return meters

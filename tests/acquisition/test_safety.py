"""Whatever goes wrong, the cell is left unlit at open circuit, and the message says so."""

import signal
import time

import numpy as np
import pytest
from bench_rig import BenchRig

import lumimage
from lumimage.acquisition import planner
from lumimage.acquisition.safety import SAFE
from lumimage.live.session import Live

LIMITS = {"max_voltage_V": 0.85, "max_current_A": 0.4}


@pytest.fixture(autouse=True)
def no_real_waits(monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)


class Failing(BenchRig):
    """Runs ``fault`` at the calls that ``fails`` picks by their number and name. It has a clock, to be repeatable."""

    def __init__(self, fails, fault, **traits):
        super().__init__(shape=(16, 16), **traits)
        self.number = 0
        for name in ("set_light", "set_voltage", "open_circuit", "read", "snap"):
            setattr(self, name, self._faulty(name, getattr(self, name), fails, fault))

    def _faulty(self, name, method, fails, fault):
        def call(*arguments):
            self.number += 1
            if fails(self.number, name):
                fault()
            return method(*arguments)

        return call

    def clock(self):
        return 0.05 * self.number

    def sleep(self, seconds):
        pass


def broken():
    raise OSError("the cable is out")


def is_safe(rig):
    return rig.bias is None and rig.suns == 0


def test_a_fault_at_each_call_in_turn_leaves_the_cell_safe(tmp_path, monkeypatch):
    # With a short plan, no disk and shared solutions, some hundreds of measurements take seconds.
    short = {"LIT_SWEEP": (0.3, 2.0), "DIM_SWEEP": (1.0,), "DARK_SWEEP": (0.3, 1.0), "USUAL_PICTURES": 36}
    for name, value in short.items():
        monkeypatch.setattr(planner, name, value)
    monkeypatch.setattr("lumimage.acquisition.station.WATCH_READINGS", 8)
    monkeypatch.setattr("lumimage.acquisition.session.check_request", lambda *_: None)
    monkeypatch.setattr("lumimage.acquisition.station.Station.record", lambda *_, **__: None)
    whole = Failing(lambda *_: False, broken)
    lumimage.acquire(whole, tmp_path, **LIMITS)
    for call in range(1, whole.number + 1):
        rig = Failing(lambda number, _, call=call: number == call, broken)
        rig.solved = whole.solved
        with pytest.raises(lumimage.LumimageError, match=f"the cable is out. {SAFE}"):
            lumimage.acquire(rig, tmp_path, **LIMITS)
        assert is_safe(rig), call


@pytest.mark.parametrize("frames", [1, 7, 20])
def test_a_stop_keeps_the_frames_so_far(tmp_path, frames):
    rig, kept = BenchRig(), []

    def stop(news):
        kept.extend([news.picture] * bool(news.recorded))
        if len(kept) == frames:
            raise lumimage.Cancelled

    with pytest.raises(lumimage.Cancelled, match=f"stopped. {SAFE} The {frames} frame"):
        lumimage.acquire(rig, tmp_path, progress=stop, **LIMITS)
    assert is_safe(rig)
    np.testing.assert_array_equal([frame.read() for frame in lumimage.open(tmp_path).frames], kept)


def test_a_full_disk_leaves_the_cell_safe(tmp_path, monkeypatch):
    monkeypatch.setattr(Live, "record", lambda *_, **__: broken())
    with pytest.raises(lumimage.LumimageError, match=SAFE):
        lumimage.acquire(rig := BenchRig(), tmp_path, **LIMITS)
    assert is_safe(rig)


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_stops_safely_however_often_it_comes(tmp_path, caplog, number, error):
    usual = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
    before = signal.signal(number, usual)
    rig = Failing(lambda call, _: call >= 16, lambda: signal.raise_signal(number))
    try:
        with pytest.raises(error) as stop:
            lumimage.acquire(rig, tmp_path, **LIMITS)
        assert signal.getsignal(number) == usual
    finally:
        signal.signal(number, before)
    assert is_safe(rig)
    assert SAFE in f"{stop.value} {caplog.text}"


@pytest.mark.parametrize("dead", ["open_circuit", "set_light"])
def test_a_part_that_cannot_be_switched_off_is_named_and_the_other_is_off(tmp_path, dead):
    rig = Failing(lambda call, name: call == 16 or (call > 16 and name == dead), broken)
    with pytest.raises(lumimage.LumimageError, match=r"MAY NOT BE SAFE.*failed.*by hand"):
        lumimage.acquire(rig, tmp_path, **LIMITS)
    assert (rig.suns, rig.bias[0]) == (0, 0) if dead == "open_circuit" else rig.bias is None


@pytest.mark.parametrize(("volts", "amperes"), [(0.64, 0.4), (0.69, 0.1)])
def test_no_command_exceeds_a_tight_limit(tmp_path, volts, amperes):
    done = lumimage.acquire(rig := BenchRig(), tmp_path, max_voltage_V=volts, max_current_A=amperes)
    commands = np.array([call[1:] for call in rig.calls if call[0] == "set_voltage"])
    assert ((commands >= 0) & (commands <= [volts, amperes])).all()
    assert "max_" in done.notes[0]


@pytest.mark.parametrize(
    ("traits", "words"),
    [
        ({"leads": -1}, "is reversed"),
        ({"leads": 0}, "not contacted"),
        ({"leads": 0, "noise_A": 1e-3}, "not contacted"),
        ({"shunt": 100}, "is shorted"),
        ({"shunt": 100, "lamp": lambda suns: 0}, "is shorted"),
        ({"lamp": lambda suns: 1}, "with the light off"),
    ],
)
def test_a_wrong_contact_is_named_before_any_picture(tmp_path, traits, words):
    with pytest.raises(lumimage.InputError, match=words):
        lumimage.acquire(rig := BenchRig(**traits), tmp_path / "cell", **LIMITS)
    names = [call[0] for call in rig.calls]
    assert "snap" not in names
    assert names.count("read") < 30
    assert rig.bias is None
    assert not (tmp_path / "cell").exists()


@pytest.mark.parametrize(
    "wrong",
    [{"max_voltage_V": np.nan}, {"max_current_A": 0}, {"max_current_A": None}, {"sun": 1}, {"overrides": {"a.b": 1}}],
)  # fmt: skip
def test_a_wrong_request_touches_no_instrument(tmp_path, wrong):
    with pytest.raises(lumimage.InputError):
        lumimage.acquire(rig := BenchRig(), tmp_path, **LIMITS | wrong)
    assert rig.calls == []

import sys

import pytest
from simulated_meters import LEAD_OHM, SET_ERROR_V, Cell, Led, Meter, plug_in

from lumimage import InputError, LumimageError


@pytest.fixture(params=["2400", "2450"])
def model(request):
    return request.param


@pytest.fixture
def meters(monkeypatch, model):
    cell = Cell()
    return plug_in(monkeypatch, {"cell": Meter(model, cell), "lamp": Meter(model, Led(cell.rig))})


@pytest.fixture
def tables(model, meters):
    driver = {"driver": f"keithley{model}"}
    table = {"suns": [0.2, 1.0], "current_A": [0.1, 0.5], "max_voltage_V": 4.0}
    return {"source": driver | {"address": "cell", "wires": 4}, "light": driver | {"address": "lamp"} | table}


def left_open(*meters):
    return all(meter.relay_is_open and meter.closed for meter in meters)


def test_opening_switches_nothing_on_and_closing_opens_the_relays(connect, tables, meters):
    with connect(**tables) as rig:
        assert all(meter.relay_is_open and not meter.driven for meter in meters.values())
        rig.set_light(1.0)
        rig.set_voltage(0.5, 0.1)
        assert all(meter.on for meter in meters.values())
    assert left_open(*meters.values())
    assert not any(meter.errors for meter in meters.values())


def test_the_cell_gets_only_the_levels_and_limits_that_were_asked_for(connect, tables, meters):
    with connect(**tables) as rig:
        rig.set_voltage(0.7, 0.1)
        rig.open_circuit()
        rig.set_voltage(0.2, 0.05)
        rig.set_voltage(0.3, 0.05)
    assert meters["cell"].driven == [
        ("VOLT", 0.7, 0.1),
        ("CURR", 0, 0.8),
        ("VOLT", 0.2, 0.05),
        ("VOLT", 0.3, 0.05),
    ]


def test_a_sweep_does_not_work_the_relay(connect, tables, meters):
    with connect(**tables) as rig:
        rig.set_voltage(0.1, 0.1)
        meters["cell"].commands.clear()
        rig.set_voltage(0.2, 0.1)
        assert not [one for one in meters["cell"].commands if one.startswith("OUTPUT ")]


def test_readings_are_measured_and_injected_current_is_positive(connect, tables, meters):
    cell = meters["cell"].load.rig
    with connect(**tables) as rig:
        rig.set_voltage(0.55, 0.1)
        volts, amperes = rig.read()
        assert volts == pytest.approx(0.55 + SET_ERROR_V, abs=5e-5)
        assert amperes > 1e-4
        rig.set_voltage(0.8, 0.01)
        assert rig.read() == pytest.approx((cell.state().voltage, 0.01), abs=5e-5)
        assert cell.state().voltage < 0.7
        rig.set_light(1.0)
        rig.set_voltage(0.0, 0.15)
        assert rig.read()[1] < -0.05


@pytest.mark.parametrize("wires", [2, 4])
def test_four_wires_leave_out_the_leads(connect, tables, meters, wires):
    tables["source"]["wires"] = wires
    with connect(**tables) as rig:
        rig.set_voltage(0.8, 0.05)
        in_leads = rig.read()[0] - meters["cell"].load.rig.state().voltage
    assert in_leads == pytest.approx(0.05 * LEAD_OHM * (wires == 2), abs=5e-5)


def test_open_circuit_draws_nothing_and_can_be_read(connect, tables, meters):
    with connect(**tables) as rig:
        rig.set_light(1.0)
        voc = meters["cell"].load.rig.cell.at_current(0.0, 1.0).voltage
        assert rig.read() == pytest.approx((voc, 0), abs=5e-5)
        rig.set_voltage(0.0, 0.15)
        rig.open_circuit()
        assert rig.read() == pytest.approx((voc, 0), abs=5e-5)


def test_a_voltage_limit_below_voc_is_not_taken_for_open_circuit(connect, tables, meters):
    with connect(**tables, limits={"max_voltage_V": 0.4, "max_current_A": 0.15}) as rig:
        rig.set_light(1.0)
        with pytest.raises(InputError, match="Raise max_voltage_V"):
            rig.read()
        assert meters["cell"].relay_is_open


def test_the_output_stays_off_if_the_limit_is_refused(connect, tables, meters):
    with connect(**tables) as rig:
        meters["cell"].refused = "SENS:CURR:PROT|SOUR:VOLT:ILIM"
        with pytest.raises(LumimageError, match="refused a command"):
            rig.set_voltage(0.6, 0.1)
        assert not meters["cell"].driven


def test_an_output_switched_off_by_hand_gives_no_reading(connect, tables, meters):
    with connect(**tables) as rig:
        rig.set_voltage(0.6, 0.1)
        meters["cell"].write("OUTPUT 0")
        with pytest.raises(LumimageError, match="The output is off"):
            rig.read()


@pytest.mark.parametrize("replies", range(2))
def test_ctrl_c_before_a_reply_does_not_keep_the_cell_from_open_circuit(connect, tables, meters, replies):
    waiting = iter(range(99))

    def interrupt():
        if next(waiting) == replies:
            raise KeyboardInterrupt

    with connect(**tables) as rig:
        rig.set_voltage(0.6, 0.1)
        meters["cell"].before_reply = interrupt
        with pytest.raises(KeyboardInterrupt):
            rig.read()
        rig.open_circuit()
        assert rig.read() == pytest.approx((0, 0), abs=1e-4)
    assert left_open(*meters.values())


def test_a_meter_that_falls_silent_is_said_to_be_on_and_the_other_goes_off(connect, tables, meters):
    with (
        pytest.raises(LumimageError, match=r"no proper answer.*at lamp may still be on"),
        connect(**tables) as rig,
    ):
        rig.set_voltage(0.6, 0.1)
        rig.set_light(1.0)
        meters["lamp"].deaf = True
        rig.set_light(0.5)
    assert left_open(meters["cell"])
    assert meters["lamp"].closed


def test_the_lamp_follows_its_table(connect, tables, meters):
    with connect(**tables) as rig:
        rig.set_light(0.3)
        assert meters["lamp"].driven == [("CURR", 0.15, 4.0)]
        with pytest.raises(InputError, match=r"no setting for 1\.5 suns"):
            rig.set_light(1.5)
        rig.set_light(0)
        assert meters["lamp"].relay_is_open


def test_a_lamp_held_back_by_its_voltage_limit_is_refused(connect, tables, meters):
    tables["light"]["max_voltage_V"] = 3.0
    with connect(**tables) as rig:
        rig.set_light(0.3)
        with pytest.raises(InputError, match=r"takes 0\.25 A.*raise max_voltage_V"):
            rig.set_light(1.0)
        assert meters["lamp"].relay_is_open


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ("deaf", "does not answer.*Switch it on"),
        ("absent", "cannot be opened.*Check the address"),
        ("other", "answers as .*2000.*Check the address"),
        ("refusing", "refused a command"),
    ],
)
def test_a_light_that_fails_to_open_leaves_the_source_safe(connect, tables, meters, fault, cure):
    lamp = meters["lamp"]
    lamp.deaf, lamp.refused = fault == "deaf", "ROUT:TERM" if fault == "refusing" else None
    if fault == "other":
        lamp.model = "2000"
        lamp.reset()
    if fault == "absent":
        meters.pop("lamp").close()
    with pytest.raises(InputError, match=rf"RIG.toml: \[light\].*{cure}"), connect(**tables):
        pass
    assert left_open(meters["cell"])
    assert lamp.closed
    assert not lamp.driven
    assert fault == "refusing" or set(lamp.commands) <= {"*IDN?"}


def test_the_other_model_is_named(connect, tables, model):
    tables["source"]["driver"] = "keithley2450" if model == "2400" else "keithley2400"
    with pytest.raises(InputError, match=f'Write driver = "keithley{model}"'), connect(**tables):
        pass


@pytest.mark.parametrize("model", ["2450"])
def test_a_2450_must_speak_scpi(connect, tables, meters):
    meters["cell"].language = "TSP"
    with pytest.raises(InputError, match="Choose SCPI"), connect(**tables):
        pass


@pytest.mark.parametrize("model", ["2400"])
@pytest.mark.parametrize(
    ("table", "entries", "cure"),
    [
        ("source", {"wires": 3}, "wires cannot be 3"),
        ("source", {"wires": None}, "lacks wires"),
        ("source", {"adress": "cell"}, "Did you mean address"),
        ("light", {"address": "CELL"}, "has the address of"),
        ("light", {"current_A": [100, 500]}, "Give it in A"),
        ("light", {"current_A": [0.5]}, "Give one of current_A for each level"),
        ("light", {"suns": [1.0, 0.2]}, "Sort the table"),
        ("limits", {"max_voltage_V": 1, "max_current_A": 9}, "exceed the 1.05 A"),
    ],
)
def test_a_wrong_entry_has_a_cure(connect, tables, meters, table, entries, cure):
    tables[table] = {key: one for key, one in (tables.get(table, {}) | entries).items() if one is not None}
    with pytest.raises(InputError, match=cure), connect(**tables):
        pass
    assert not any(meter.driven for meter in meters.values())


@pytest.mark.parametrize("model", ["2400"])
def test_a_missing_library_names_the_extra(connect, tables, monkeypatch):
    monkeypatch.delitem(sys.modules, "lumimage.acquisition.drivers.source_meter", raising=False)
    monkeypatch.setitem(sys.modules, "pymeasure.adapters", None)
    with pytest.raises(InputError, match=r"needs PyMeasure.*lumimage\[rig\]"), connect(**tables):
        pass


def test_pyvisa_takes_the_settings_of_a_serial_port(connect, tmp_path):
    pytest.importorskip("pyvisa_sim")
    (devices := tmp_path / "devices.yaml").write_text(
        r"""
spec: "1.0"
devices:
  supply:
    eom:
      ASRL INSTR: {q: "\r\n", r: "\n"}
    dialogues:
      - {q: "*IDN?", r: "A simulated supply"}
resources:
  ASRL1::INSTR: {device: supply}
""",
        encoding="utf-8",
    )
    source = {"driver": "keithley2400", "address": "ASRL1::INSTR", "wires": 2, "baud_rate": 19200}
    with (
        pytest.raises(InputError, match="answers as 'A simulated supply'"),
        connect(source=source | {"visa_library": f"{devices}@sim"}),
    ):
        pass

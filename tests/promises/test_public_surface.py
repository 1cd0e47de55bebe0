"""A program written against a release keeps working in every later one."""

import public_surface as surface
import pytest

RELEASED = surface.released()


@pytest.mark.parametrize("name", RELEASED["python"])
def test_python_names_and_their_arguments(name):
    today, released = surface.arguments(name), RELEASED["python"][name]
    assert (today is None) if released is None else surface.breaks(released, today) == []


@pytest.mark.parametrize(
    ("kind", "today"),
    [("commands", surface.command_lines), ("settings", surface.settings_keys), ("maps", surface.map_names)],
)
def test_flags_settings_and_maps(kind, today):
    assert set(RELEASED[kind]) - today() == set()


@pytest.mark.parametrize("sample", [name for name in surface.SAMPLES if name in RELEASED])
def test_what_a_run_writes(sample, tmp_path):
    assert set(RELEASED[sample]) - surface.result_names(sample, tmp_path / "results") == set()


def test_each_name_that_the_next_release_will_promise_exists():
    assert surface.python_names()["lumimage.plugin:Reader"] == ["suffixes", "open_file"]


def test_keys_and_warning_codes_that_no_sample_gives():
    assert set(RELEASED["other keys"]) - surface.texts_in_source() == set()


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        (["a", "b=", "*c="], False),
        (["a", "b=", "d=", "*c=", "*e="], False),
        (["a", "b=", "c="], False),
        (["a", "*c="], True),
        (["a", "b", "*c="], True),
        (["a", "*b=", "*c="], True),
        (["a", "d=", "b=", "*c="], True),
        (["a", "b=", "*c=", "*d"], True),
    ],
)
def test_the_guard_tells_a_break_from_an_addition(today, broken):
    assert bool(surface.breaks(["a", "b=", "*c="], today)) == broken

import pytest
from hypothesis import given, strategies as st

from lumimage import InputError
from lumimage.acquisition.drivers.levels import setting_for
from lumimage.errors import Cancelled


def test_the_user_is_asked_only_for_changes(connect):
    asked = []
    with connect(asked.append, light={"driver": "hand"}) as rig:
        for suns in (0, 1.0, 1.0, 0.3, 0, 0):
            rig.set_light(suns)
    off = "Switch the light off."
    assert asked == [off, "Set the light to 1 sun.", "Set the light to 0.3 suns.", off]


def test_after_a_question_with_no_answer_the_light_is_not_taken_to_be_off(connect):
    asked = []

    def ask(text):
        asked.append(text)
        if "1 sun" in text:
            raise Cancelled

    with connect(ask, light={"driver": "hand"}) as rig:
        rig.set_light(0)
        with pytest.raises(Cancelled):
            rig.set_light(1.0)
        rig.set_light(0)
    assert asked.count("Switch the light off.") == 2


@given(st.floats(1e-3, 10))
def test_no_level_gets_a_setting_outside_the_table(level):
    try:
        setting = setting_for(level, [0.1, 0.5, 1.0], [0.2, 0.3, 0.6])
    except InputError:
        assert not 0.1 <= level <= 1
    else:
        assert 0.2 <= setting <= 0.6


def test_named_settings_have_nothing_between_them():
    assert setting_for(0.1 + 0.2, [0.3, 1.0], ["ND 0.5", "Open"]) == "ND 0.5"
    with pytest.raises(InputError, match=r"its table has 0\.3, 1\."):
        setting_for(0.5, [0.3, 1.0], ["ND 0.5", "Open"])

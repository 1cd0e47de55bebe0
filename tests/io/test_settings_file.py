import re

import pytest
from hypothesis import given, strategies as st

from lumimage import InputError
from lumimage.io.settings_file import (
    load_settings,
    parse_assignments,
    setting_fields,
    settings_template,
    settings_text,
)
from lumimage.settings import Settings


def load(folder, text, encoding="utf-8", **overrides):
    (folder / "a.toml").write_text(text, encoding=encoding)
    return load_settings(folder, [folder / "a.toml"], overrides)


def test_set_takes_toml_or_a_bare_word():
    assert parse_assignments(["a.b=0.4", "a.c=none", "a.d=[1, 2]", 'a.e="x y"', "a.f=*_{suns}.tif"]) == {
        "a.b": 0.4,
        "a.c": "none",
        "a.d": [1, 2],
        "a.e": "x y",
        "a.f": "*_{suns}.tif",
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[sample]\ntemperatur = 300", r"a\.toml.*sample\.temperatur.*sample\.temperature_K"),
        ("area_cm2 = 1", r"sample\.area_cm2\?"),
        ("[camera]\narea_cm2 = 1", r"sample\.area_cm2\?"),
        ("[sample]\narea_cm2 = -1", r"sample\.area_cm2 cannot be -1"),
        ("[sample]\narea_cm2 = nan", r"sample\.area_cm2"),
        ("[sample]\narea_cm2 = 0,5", "line 2.*decimal point"),
        ("[voltage]\noffset = true", r"voltage\.offset"),
        ("[voltage]\noffset = 'pixels'", "'global' or 'pixel'"),
        ("[sample]\nmask = 'gone.tif'", r"gone\.tif"),
        ("format_version = 2", "Upgrade"),
    ],
)
def test_mistakes_are_named(tmp_path, text, expected):
    with pytest.raises(InputError, match=expected):
        load(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_notepad_encodings(tmp_path, encoding):
    assert load(tmp_path, "[sample] # 25 °C, µm\r\narea_cm2 = 2\r\n", encoding).sample.area_cm2 == 2


def test_exported_text_overrides_everything_in_the_folder(tmp_path):
    (tmp_path / "mask.tif").touch()
    chosen = load(tmp_path, "[sample]\nmask = 'mask.tif'", **{"voltage.offset": 0.41})
    (tmp_path / "exported.toml").write_text(settings_text(chosen, tmp_path), encoding="utf-8")
    (tmp_path / "own.toml").write_text("[sample]\narea_cm2 = 3", encoding="utf-8")
    assert load_settings(tmp_path, [tmp_path / "own.toml", tmp_path / "exported.toml"]) == chosen


def test_the_template_explains_every_key_and_gives_the_defaults(tmp_path):
    assert all(field.description for field in setting_fields().values())
    uncommented = re.sub(r"^# (\w+ = )", r"\1", settings_template(), flags=re.M)
    assert uncommented.count(" = ") > len(setting_fields())
    assert load(tmp_path, uncommented).model_dump() == Settings().model_dump()


@given(
    st.sampled_from(sorted(setting_fields())),
    st.text(max_size=12) | st.sampled_from(["[]", "{a=1}", "1e999", "12:00:00"]),
)
def test_any_value_is_taken_or_refused_in_words(tmp_path, key, text):
    try:
        assert isinstance(load_settings(tmp_path, [], parse_assignments([f"{key}={text}"])), Settings)
    except InputError as error:
        assert key.split(".")[0] in str(error)

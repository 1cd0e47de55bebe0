from pathlib import Path

import pytest
from default_encoding import assert_encodings_stated, calls_without_encoding


def test_all_text_is_read_and_written_in_a_stated_encoding():
    root, folders = Path(__file__).parents[1], ("src", "napari_plugin", "tests", "benchmarks", "examples")
    assert_encodings_stated(*(file for folder in folders for file in (root / folder).rglob("*.py")))


@pytest.mark.parametrize(
    "call",
    [
        "(folder / name).read_text()",
        "path.write_text(text)",
        "path.open('w', newline='')",
        "np.savetxt(path, rows, header='µm')",
        "tempfile.NamedTemporaryFile(mode='w+')",
        "subprocess.run(command, text=True)",
    ],
)
def test_a_missing_encoding_is_found(call):
    assert calls_without_encoding(call)
    assert not calls_without_encoding(call[:-1] + ("" if call.endswith("()") else ", ") + "encoding='utf-8')")


def test_bytes_and_measurements_need_no_encoding():
    assert not calls_without_encoding("path.open('rb'); lumimage.open('cell'); subprocess.run(command)")

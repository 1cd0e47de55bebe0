import pytest

from lumimage.errors import InputError
from lumimage.io import text
from lumimage.io.text import read_text

TEXT = "T (°C), µm, mA/cm²\nprobe é\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, line_end):
    (path := tmp_path / "a.txt").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(path) == TEXT


def test_lines_appended_by_another_program_keep_their_accents(tmp_path):
    (path := tmp_path / "a.txt").write_bytes(TEXT.encode("utf-8-sig") + TEXT.encode("cp1252"))
    assert read_text(path) == TEXT * 2


@pytest.mark.parametrize(
    "content", [b"II*\0\x08\0\0\0 binary data", TEXT.encode("utf-16")[:-1], b"a,b\n1,2" + b"\0" * 9]
)
def test_binary_and_cut_off_files_are_refused(tmp_path, content):
    (path := tmp_path / "a.txt").write_bytes(content)
    with pytest.raises(InputError, match=r"a\.txt is not text"):
        read_text(path)


def test_missing_large_and_other_things_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "a.txt")
    with pytest.raises(InputError, match="not a file"):
        read_text(tmp_path)
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 3)
    (tmp_path / "a.txt").write_bytes(b"1234")
    with pytest.raises(InputError, match="over the limit"):
        read_text(tmp_path / "a.txt")

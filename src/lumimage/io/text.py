"""Text files, however an editor, a spreadsheet or an instrument saved them."""

import codecs
import stat
from pathlib import Path

from lumimage.errors import InputError
from lumimage.io.formats._support.guard import system_refusal

MAX_TEXT_BYTES = 2**28  # The limit keeps a wrong file from exhausting the memory.
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Read a file in UTF-8, UTF-16 or cp1252, and make every line end a line feed."""
    return decode(read_bytes(path), path)


def read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a file. Name a text file.")
        if status.st_size > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} holds {status.st_size:,} bytes, over the limit of {MAX_TEXT_BYTES:,} for text. "
                "Split it, or export the data in a binary format such as ENVI or HDF5."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and folder.") from None
    except OSError as error:
        unknown = InputError(f"{path} cannot be read ({error.strerror}). Check its name and folder.")
        raise system_refusal(path, error) or unknown from None


def decode(content: bytes, path: Path) -> str:
    try:
        wide = _wide_encoding(content)
        text = content.decode(wide) if wide else _decode_narrow(content)
    except UnicodeDecodeError:
        raise _not_text(path) from None
    if "\0" in text:
        raise _not_text(path)
    # Ctrl-Z ends the files of DOS-era instruments.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero in every other byte.
    even, odd = content[0:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _decode_narrow(content: bytes) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Line by line, since a log may have been started by one program and continued by another.
        return "".join(map(_decode_line, content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _not_text(path: Path) -> InputError:
    return InputError(f"{path} is not text, or is cut off or corrupt. Save it again as UTF-8 text.")

"""Lists the variables of a MAT file before version 7.3, and checks their structure.

SciPy reads the values. It trusts each size and type in the file, so a damaged one can crash the process, and its own
listing does not look into structs.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from lumimage.io.formats._support import guard

HEADER_BYTES = 128
_HEAD_BYTES = 4096  # This holds the flags, the shape and the name of any variable.
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMBERS = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_LEADING_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _TEXT: 4, _SPARSE: 6, _FUNCTION: 3, _OPAQUE: 4}
"""A variable of each class starts with this many runs of values. Any further part is a variable within it."""
_COMPLEX, _LOGICAL = 0x800, 0x200


class Variable(NamedTuple):
    """An array of numbers or text, with its axes in MATLAB's order."""

    shape: tuple[int, ...]
    dtype: np.dtype


class _Part(NamedTuple):
    type: int
    size: int
    content: memoryview
    """Of a large array, only the start is at hand."""


def variables(path: Path, file: BinaryIO, order: str) -> dict[str, Variable]:
    """Name the field of a struct as "struct/field". Cells, objects and arrays of structs are left out."""
    found: dict[str, Variable] = {}
    for kind, start, size in _places(path, file, order):
        matrix = _matrix(path, file, order, (kind, start, size), _HEAD_BYTES)
        (flags,) = struct.unpack_from(f"{order}8xI", matrix.content)
        if flags & 0xFF == _STRUCT or flags & _COMPLEX:
            matrix = _matrix(path, file, order, (kind, start, size), matrix.size)
        if flags & 0xFF in (_STRUCT, _TEXT, *_NUMBERS):
            found.update(_within(path, matrix, order, None))
    found.pop("", None)  # MATLAB keeps the state of its objects in a nameless array.
    return found


def variables_of_version_4(path: Path, file: BinaryIO) -> dict[str, Variable]:
    """Follow the five numbers before each array. The digits of the first give byte order, type and class."""
    found, position, held = {}, 0, path.stat().st_size
    while position < held:
        file.seek(position)
        head = file.read(20)
        order = "<" if int.from_bytes(head[:4], "little") < 1000 else ">"
        code, rows, columns, is_complex, length = struct.unpack(f"{order}5I", head)
        if code % 1000 // 10 > 5 or code >= 2000 or is_complex > 1 or not 0 < length < _HEAD_BYTES:
            raise guard.damaged(path, "it has no MATLAB header")
        position += 20 + length + rows * columns * (8, 4, 4, 2, 2, 1)[code // 10 % 10] * (1 + is_complex)
        guard.require_bytes(path, position, held)
        if dtype := {0: "c16" if is_complex else "f8", 1: "U"}.get(code % 10):
            found[_text(memoryview(file.read(length)))] = Variable((rows, columns), np.dtype(dtype))
    return found


def _places(path: Path, file: BinaryIO, order: str) -> list[tuple[int, int, int]]:
    """Find the type, start and size of each variable first, so that a cut-off file is refused at once."""
    places: list[tuple[int, int, int]] = []
    position, held = HEADER_BYTES, path.stat().st_size
    while position < held:
        guard.require_bytes(path, position + 8, held)
        file.seek(position)
        kind, size = struct.unpack(f"{order}2I", file.read(8))
        if kind not in (_MATRIX, _COMPRESSED) or not size:
            raise guard.damaged(path, "a variable has no known type")
        places.append((kind, position + 8, size))
        position += 8 + size
        guard.require_bytes(path, position, held)
    return places


def _matrix(path: Path, file: BinaryIO, order: str, place: tuple[int, int, int], wanted: int) -> _Part:
    kind, start, size = place
    file.seek(start)
    if kind == _COMPRESSED:
        packed = file.read(min(size, 2 * wanted + _HEAD_BYTES))
        content = memoryview(zlib.decompressobj().decompress(packed, wanted + 8))
        kind, unpacked = struct.unpack_from(f"{order}2I", content)
        guard.require_bytes(path, unpacked // guard.DEFLATE_RATIO, size)
        matrix = _Part(kind, unpacked, content[8:])
    else:
        matrix = _Part(kind, size, memoryview(file.read(min(size, wanted))))
    guard.require_within(path, matrix.size, guard.MAX_UNPACKED_BYTES, "bytes in one piece")
    return matrix


def _parts(path: Path, matrix: _Part, order: str) -> Iterator[_Part]:
    position = 0
    while position < matrix.size:
        kind, size = struct.unpack_from(f"{order}2I", matrix.content, position)
        start, span = position + 8, 8 + size + -size % 8
        if kind >> 16:  # Up to four bytes share the tag's eight.
            kind, size, start, span = kind & 0xFFFF, kind >> 16, position + 4, 8
        guard.require_bytes(path, start + size, min(matrix.size, position + span))
        yield _Part(kind, size, matrix.content[start : start + size])
        position += span


def _within(path: Path, matrix: _Part, order: str, name: str | None) -> list[tuple[str, Variable]]:
    """Check a variable and all that it holds, and list the arrays that can be reached by name."""
    if not matrix.size:
        return []
    parts = list(_parts(path, matrix, order))
    (flags,) = struct.unpack_from(f"{order}I", parts[0].content)
    kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX)
    count = (4 if kind in _NUMBERS else _LEADING_PARTS.get(kind, 0)) + is_complex
    leading, members = parts[:count], parts[count:]
    known = all(part.type in _VALUE_TYPES for part in leading) and all(one.type == _MATRIX for one in members)
    if not known or len(leading) != count or parts[0].size != 8:
        raise guard.damaged(path, "a variable does not have the parts of its class")
    shape = () if kind == _OPAQUE else tuple(np.frombuffer(parts[1].content, f"{order}u4").tolist())
    if len(shape) < 2 and kind != _OPAQUE:
        raise guard.damaged(path, "a variable has no shape")
    name, size = _text(parts[2].content) if name is None else name, math.prod(shape)
    fields = _fields(leading[-2], leading[-1], order) if kind in (_STRUCT, _OBJECT) else []
    if len(members) != {_CELL: size, _FUNCTION: 1, _OPAQUE: 1}.get(kind, size * len(fields)):
        raise guard.damaged(path, f"'{name}' does not hold as much as its shape {shape} claims")
    if kind in _NUMBERS:
        guard.require_bytes(path, size, leading[3].size)
        dtype = "c16" if is_complex else "?" if flags & _LOGICAL else _NUMBERS[kind]
        return [(name, Variable(shape, np.dtype(dtype)))]
    if kind != _SPARSE:
        guard.require_within(path, size, max(matrix.size, guard.MAX_PAGES), "elements")
    if kind == _TEXT:
        return [(name, Variable(shape, np.dtype(str)))]
    is_named = kind == _STRUCT and size == 1
    names = [f"{name}/{field}" for field in fields] if is_named else [name] * len(members)
    inner = [
        one for member, its in zip(members, names, strict=True) for one in _within(path, member, order, its)
    ]
    return inner if is_named else []


def _fields(length: _Part, names: _Part, order: str) -> list[str]:
    (step,) = struct.unpack(f"{order}I", length.content)
    return [_text(names.content[start : start + step]) for start in range(0, names.size, max(step, 1))]


def _text(content: memoryview) -> str:
    return bytes(content).partition(b"\0")[0].decode("latin-1")

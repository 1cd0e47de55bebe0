"""Finds calls that read or write text in the system's default encoding, which on Windows is not UTF-8.

Ruff's rule sees only what it knows to be a path, and so misses ``(folder / name).write_text(text)``.
Python's EncodingWarning needs a flag at start-up, and sees only the lines that run.
"""

import ast
import re

_PLACE_OF_ENCODING = {"read_text": 0, "write_text": 1, "TextIOWrapper": 1, "FileHandler": 2, "savetxt": 8}
_OPENERS = re.compile(r"(fd)?open|\w*TemporaryFile")
_TEXT_MODE = re.compile(r"[rwax][t+]*")


def _lacks_encoding(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    if "encoding" in keywords:
        return False
    if name in _PLACE_OF_ENCODING:
        return len(call.args) <= _PLACE_OF_ENCODING[name]
    if _OPENERS.fullmatch(name):
        given = [*call.args[:2], keywords.get("mode")]
        return any(isinstance(one, ast.Constant) and _TEXT_MODE.fullmatch(str(one.value)) for one in given)
    return name in ("run", "check_output", "Popen") and bool({"text", "universal_newlines"} & set(keywords))


def calls_without_encoding(source):
    return [
        node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call) and _lacks_encoding(node)
    ]


def assert_encodings_stated(*files):
    places = [f"{file}:{call.lineno}" for file in files for call in calls_without_encoding(file.read_bytes())]
    assert not places, 'Give encoding="utf-8" at\n' + "\n".join(places)

"""The commands' own parameters, and running a command inside the window's process."""

import io
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from functools import cache, partial
from importlib import import_module
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import typer

from lumimage import InputError
from lumimage.cli.terminal import PROGRESS_CALLBACK
from lumimage.model.findings import Findings
from lumimage_napari.data.session import turn


@dataclass(frozen=True)
class Parameter:
    name: str
    option: str | None
    """The option is spelt as in ``--area-cm2``, and is None for a positional argument."""
    kind: type
    """This is the type of a single value, even if the parameter takes several."""
    many: bool
    choices: tuple[str, ...]
    required: bool
    default: Any
    metavar: str
    help: str

    def words(self, values: Sequence[str]) -> list[str]:
        return [word for value in values for word in ([self.option] if self.option else []) + [value]]


@dataclass(frozen=True)
class CommandOutcome:
    findings: Findings | None
    printed: str
    failed: bool
    """This is true if the command ended with an exit status, as a batch does in which some failed."""


def plain_kinds(annotation: Any) -> list[Any]:
    """List the types that an annotation allows, other than None."""
    union = get_origin(annotation) in (Union, UnionType)
    return [kind for kind in (get_args(annotation) if union else [annotation]) if kind is not NoneType]


@cache
def _program(command: str) -> Any:
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command(command)(_function(command))
    return typer.main.get_command(app)


def _function(command: str) -> Callable[..., Any]:
    return import_module(f"lumimage.cli.{command}").command


def summary_of(command: str) -> str:
    return " ".join(_program(command).help.split())


def parameters_of(command: str) -> list[Parameter]:
    # What a command returns is imported for type checkers only.
    hints = get_type_hints(_function(command), localns={"Findings": Findings})
    return [_parameter(one, hints[one.name]) for one in _program(command).params]


def _parameter(declared: Any, hint: Any) -> Parameter:
    kind = plain_kinds(hint)[0]
    if many := get_origin(kind) is list:
        kind = get_args(kind)[0]
    choices = get_args(kind) if get_origin(kind) is Literal else ()
    if isinstance(kind, type) and issubclass(kind, Enum):
        choices = tuple(one.value for one in kind)
    return Parameter(
        declared.name,
        declared.opts[0] if declared.opts[0].startswith("-") else None,
        kind,
        many,
        tuple(map(str, choices)),
        declared.required,
        getattr(declared.default, "value", declared.default),
        declared.metavar or "",
        declared.help or "",
    )


class _Output(io.TextIOBase):
    """Stands in for standard output. It keeps what the commands' threads print, and passes on the rest."""

    def __init__(self) -> None:
        self.kept: dict[int, io.StringIO] = {}
        self.original: Any = None

    def write(self, text: str) -> int:
        stream = self.kept.get(threading.get_ident(), self.original)
        return stream.write(text) if stream else len(text)


_OUTPUT, _OUTPUT_LOCK = _Output(), threading.Lock()
_TURNS: dict[str, threading.Semaphore] = {}


@contextmanager
def _keeping_output() -> Iterator[io.StringIO]:
    with _OUTPUT_LOCK:
        if sys.stdout is not _OUTPUT:
            _OUTPUT.original, sys.stdout = sys.stdout, _OUTPUT
        kept = _OUTPUT.kept[threading.get_ident()] = io.StringIO()
    try:
        yield kept
    finally:
        with _OUTPUT_LOCK:
            del _OUTPUT.kept[threading.get_ident()]
            if not _OUTPUT.kept and sys.stdout is _OUTPUT:
                sys.stdout = _OUTPUT.original


def run_command(words: Sequence[str], on_progress: Callable[[str, float], None]) -> CommandOutcome:
    """Run ``lumimage WORDS...`` in this process. ``on_progress`` gets each step's title and share, and may cancel."""
    # One at a time of each: two figures would change each other's Matplotlib settings.
    with turn(_TURNS.setdefault(words[0], threading.Semaphore()), partial(on_progress, "")):
        return _run(words, on_progress)


def _run(words: Sequence[str], on_progress: Callable[[str, float], None]) -> CommandOutcome:
    token = PROGRESS_CALLBACK.set(on_progress)
    try:
        with _keeping_output() as printed:
            returned = _program(words[0]).main(list(words[1:]), f"lumimage {words[0]}", standalone_mode=False)
    except Exception as error:
        # Typer's class for wrong usage has moved between its releases.
        if hasattr(error, "format_message"):
            raise InputError(error.format_message()) from None
        raise
    finally:
        PROGRESS_CALLBACK.reset(token)
    return CommandOutcome(
        returned if isinstance(returned, Findings) else None,
        printed.getvalue(),
        isinstance(returned, int) and returned != 0,
    )

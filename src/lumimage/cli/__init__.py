"""The ``lumimage`` command. Each subcommand is a module here with a function ``command``.

Those modules import nothing heavy at the top, so that ``--help`` answers at once.
"""

import codecs
import gc
import io
import os
import sys
import unicodedata
from importlib import import_module
from typing import Annotated

import typer

from lumimage._version import __version__
from lumimage.errors import InputError, LumimageError

COMMANDS = (
    "run",
    "compare",
    "figure",
    "regions",
    "init",
    "view",
    "watch",
    "acquire",
    "calibrate",
    "simulate",
    "lifetime",
    "iv",
    "lateral",
    "selectivity",
)
_MALLOC_OPTIONS = {-1: 2**28, -3: 2**25, -8: 1}
"""M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX."""
_SPELLINGS = {"Ω": "ohm", "μ": "u", "±": "+/-", "×": "x", "·": "*", "°": "deg", "−": "-", "–": "-", "—": "-"}
_SPELLINGS |= {"≈": "~", "≥": ">=", "≤": "<=", "→": "->", "√": "sqrt", "∞": "inf", "∝": "~"}


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"lumimage {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Turn luminescence images of solar cells into physics."""


def build_app() -> typer.Typer:
    # Plain help: Rich's formatting takes longer to import than all the rest.
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False
    )
    app.callback()(_options)
    for name in COMMANDS:
        app.command(name)(import_module(f"{__name__}.{name}").command)
    return app


def _reuse_freed_memory() -> None:
    """glibc would give each freed frame back to the system, which then clears new pages for the next."""
    if sys.platform == "linux":
        import ctypes

        if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
            for option, value in _MALLOC_OPTIONS.items():
                set_option(option, value)


def console() -> int:
    """The entry point of a process that is ours alone, and may be tuned as a whole."""
    # The libraries make a million lasting objects, and searching those for garbage is a fifth of a short run.
    gc.set_threshold(100_000)
    # A run keeps every core busy itself, and the waiting threads of BLAS would only hold it up.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    _reuse_freed_memory()
    status = main()
    gc.freeze()
    return status


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Redirected output on Windows is in a code page, which has no Ω."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(sign: str) -> str:
    plain = unicodedata.normalize("NFKD", sign)[0]
    if plain in _SPELLINGS or plain.isascii():
        return _SPELLINGS.get(plain, plain)
    *kind, letter = unicodedata.name(plain, "?").lower().split()
    if kind[:1] == ["greek"]:
        return letter.capitalize() if "capital" in kind else letter
    return sign.encode("ascii", "backslashreplace").decode()


def main(arguments: list[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    codecs.register_error("lumimage-spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="lumimage-spell")
    try:
        build_app()(args=arguments, prog_name="lumimage")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except (LumimageError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0

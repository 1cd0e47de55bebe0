"""The errors that lumimage raises on purpose."""


class LumimageError(Exception):
    """A failure whose message is written for the user. The command exits with 1."""


class InputError(LumimageError, ValueError):
    """Bad input or usage. The message names the file, the row or key, the cause and the cure; exit 2."""


class Unsupported(InputError):
    """The data is sound but does not allow this result. The message says what would."""


class Cancelled(LumimageError):
    """The caller asked for the work to stop."""

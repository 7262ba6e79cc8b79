"""The one exception that users are meant to see."""

import contextlib
import logging
import sys
from collections.abc import Iterator


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the way out.

    It is a ValueError because dials.integrate prints those without a traceback.
    """


def first_line(error: BaseException) -> str:
    """Return the gist of an exception from another library."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:300]


@contextlib.contextmanager
def short_errors() -> Iterator[None]:
    """End a command with a message, not a traceback, on bad input or an interruption."""
    try:
        yield
    except InputError as error:
        for handler in logging.getLogger("dials").handlers:
            if isinstance(handler, logging.FileHandler):
                handler.handle(logging.makeLogRecord({"msg": f"Error: {error}", "levelno": 40}))
        sys.stdout.flush()
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)

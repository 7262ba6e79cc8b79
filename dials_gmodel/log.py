"""The package's loggers. They sit under DIALS', so that they reach DIALS' log files."""

import contextlib
import logging
from collections.abc import Iterator

logger = logging.getLogger("dials.dials_gmodel")
details = logger.getChild("details")  # our own commands show these; dials.integrate does with -v


@contextlib.contextmanager
def details_on_request() -> Iterator[None]:
    """Hide the `details` for a while, unless the command was given -v.

    All that one -v changes in DIALS is that its log file has times.
    """
    timed = any(getattr(h.formatter, "timed", False) for h in logging.getLogger("dials").handlers)
    details.disabled = not (timed or logger.isEnabledFor(logging.DEBUG))
    try:
        yield
    finally:
        details.disabled = False

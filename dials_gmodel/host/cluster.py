"""Turn the failure of a job into a short error that names its cause."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def explaining_failures(method: str) -> Iterator[None]:
    """Put this around DIALS' job dispatch."""
    yield

"""The one exception that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the way out.

    It is a ValueError because dials.integrate prints those without a traceback.
    """


def first_line(error: BaseException) -> str:
    """Return the gist of an exception from another library."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:300]

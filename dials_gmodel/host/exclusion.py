"""`exclude_images`, in the forms that the versions of dials.integrate take."""

from __future__ import annotations

from collections.abc import Sequence

from dials_gmodel.dials_types import Experiments
from dials_gmodel.errors import InputError
from dials_gmodel.host.sweeps import first_frame


def exclude_images(experiments: Experiments, words: Sequence[str], multiple: int | None) -> None:
    """Mark images as rejected.

    A word is experiment:first:last or first:last, in image numbers; or, as in DIALS 3.12, one
    position in every sweep, counted from zero. `multiple` rejects every so many images.
    """
    for word in " ".join(words).replace(",", " ").split():
        try:
            numbers = [int(part) for part in word.split(":")]
        except ValueError:
            numbers = []
        if not 1 <= len(numbers) <= 3 or (len(numbers) == 2 and len(experiments.imagesets()) > 1):
            raise InputError(f"exclude_images={word} must have the form experiment:first:last.")
        if len(numbers) == 3 and not 0 <= numbers[0] < len(experiments):
            raise InputError(f"exclude_images={word}: there is no experiment {numbers[0]}.")
        marked = 0
        for imageset in (
            [experiments[numbers[0]].imageset] if len(numbers) == 3 else experiments.imagesets()
        ):
            offset = first_frame(imageset) + 1 if len(numbers) > 1 else 0
            first, last = numbers[-2:][0] - offset, numbers[-1] - offset
            for position in range(max(first, 0), min(last + 1, len(imageset))):
                imageset.mark_for_rejection(position, True)
                marked += 1
        if not marked:
            raise InputError(f"exclude_images={word} names no image of the scan.")
    if not multiple:
        return
    for imageset in experiments.imagesets():
        for position in range(len(imageset)):
            if (first_frame(imageset) + position + 1) % multiple == 0:
                imageset.mark_for_rejection(position, True)

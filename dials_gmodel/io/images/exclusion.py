"""`exclude_images`, in the forms that the versions of dials.integrate take."""

from collections.abc import Sequence

import dials.util.exclude_images

from dials_gmodel.arrays import IntArray, unbroken_runs
from dials_gmodel.errors import InputError
from dials_gmodel.io.dials_types import Experiments, ImageSet
from dials_gmodel.io.images.frames import ImageFrames
from dials_gmodel.io.sweeps import first_frame
from dials_gmodel.log import logger


def exclude_images(experiments: Experiments, words: Sequence[str], multiple: int) -> None:
    """Mark images as rejected.

    A word is experiment:first:last or first:last, in image numbers; or, as in DIALS 3.12, one
    position in every sweep, counted from zero. `multiple` rejects every so many images.
    """
    listed = " ".join(words).replace(",", " ").split()
    unmatched = list[str]()
    for word in listed:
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
            first = numbers[-2:][0] - offset
            last = numbers[-1] - offset
            for position in range(max(first, 0), min(last + 1, len(imageset))):
                imageset.mark_for_rejection(position, True)
                marked += 1
        unmatched += [word] * (not marked)
    for word in filter(str.isdigit, listed):  # last, so that no excluded image is tried
        if any([_reject_if_broken(imageset, int(word)) for imageset in experiments.imagesets()]):  # noqa: C419
            unmatched = [other for other in unmatched if other != word]
    if unmatched:
        raise InputError(f"exclude_images={unmatched[0]} names no image of the scan.")
    for imageset in experiments.imagesets() if multiple else ():
        for position in range((-1 - first_frame(imageset)) % multiple, len(imageset), multiple):
            imageset.mark_for_rejection(position, True)


def _reject_if_broken(imageset: ImageSet, number: int) -> bool:
    """A position is easily mistaken for an image number. If that image is broken, it was."""
    position = number - 1 - first_frame(imageset)
    if not 0 <= position < len(imageset) or imageset.is_marked_for_rejection(position):
        return False
    try:
        ImageFrames([(imageset, position)], [0], None).read(0)
    except InputError:
        imageset.mark_for_rejection(position, True)
        logger.warning(
            "Warning: exclude_images=%d counts from zero, but image number %d cannot be read, so "
            "it is left out too. exclude_images=0:%d:%d names it alone.",
            *[number] * 4,
        )
        return True
    return False


def exclusion_line(positions: IntArray, first_image: int, experiment: int) -> str:
    """Return the parameter that makes this version of dials.integrate leave out some frames."""
    if not hasattr(dials.util.exclude_images, "set_invalid_images"):
        return "exclude_images=" + ",".join(map(str, positions))
    runs = unbroken_runs(positions + first_image)
    return "exclude_images=" + ",".join(f"{experiment}:{r[0]}:{r[-1]}" for r in runs if r.size)

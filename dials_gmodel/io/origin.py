"""Record what a model was built for, and find the model that belongs to a sweep."""

import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from dials_gmodel.arrays import IntArray
from dials_gmodel.errors import InputError
from dials_gmodel.io.dials_types import Beam, Detector
from dials_gmodel.io.geometry import beam_frame, directions, panel_shapes
from dials_gmodel.io.model_file import WAY_OUT
from dials_gmodel.io.sweeps import SweepGroup, is_rotation
from dials_gmodel.model.background import SweepModel

# A model describes pixels, so refinement does not outdate it. These limits are there to
# tell other experiments apart when their images happen to have the same names.
LARGEST_TURN_DEG = 3.0
LARGEST_WAVELENGTH_CHANGE = 0.02
LARGEST_ANGLE_CHANGE_DEG = 0.01


def describe_origin(group: SweepGroup) -> dict[str, Any]:
    """Return the `origin` of a model of this sweep."""
    experiment = group.experiment
    member = group.members[0]
    angles = None
    if is_rotation(experiment):
        frames = member.first + np.array([0, len(member.frames)])
        start, end = (experiment.scan.get_angle_from_array_index(int(z)) for z in frames)
        angles = [start, (end - start) / len(member.frames)]
    return {
        "images": [list(image) for image in group.images],
        "first_image": member.first + 1,
        "oscillation_deg": angles,
        **_describe_set_up(experiment.detector, experiment.beam),
    }


def _describe_set_up(detector: Detector, beam: Beam) -> dict[str, Any]:
    to_beam = beam_frame(beam).T
    corners = []
    for panel in detector:
        width, height = panel.get_image_size()
        corners.append(directions(panel, np.array([0, width]), np.array([0, height])) @ to_beam)
    return {
        "wavelength": beam.get_wavelength(),
        "corner_directions": np.round(corners, 6).tolist(),
        "gain_and_pedestal": [[panel.get_gain(), panel.get_pedestal()] for panel in detector],
    }


def match_set_up(
    path: str, models: Sequence[SweepModel], detector: Detector, beam: Beam
) -> SweepModel:
    """Return a model of this set-up, whichever images it was built from."""
    wanted = _describe_set_up(detector, beam) | {"oscillation_deg": None}
    for model in models:
        try:
            _check_panels(model, panel_shapes(detector))
            if model.origin:
                _check_set_up(model.origin, wanted, 0)
            return model
        except _Mismatch as mismatch:
            problem = mismatch.args[1]
        except (KeyError, TypeError, ValueError):
            problem = "an experiment whose record is damaged"
    raise InputError(f"The background model {path} was built for {problem}.\n{WAY_OUT}")


def match_model(path: str, models: Sequence[SweepModel], group: SweepGroup) -> tuple[int, IntArray]:
    """Return which model serves a sweep, and its frame for each frame of the sweep."""
    wanted = describe_origin(group)
    shapes = panel_shapes(group.experiment.detector)
    candidates, problems = [], []
    for index, model in enumerate(models):
        try:
            _check_panels(model, shapes)
            if not model.origin:  # from stock DIALS, which records nothing else
                return index, np.arange(len(group.images))
            frames = _frames_in(model, wanted)
            _check_set_up(model.origin, wanted, int(frames[0]))
            same_folder = model.origin["images"][frames[0]] == wanted["images"][0]
            candidates.append((not same_folder, index, frames))
        except _Mismatch as mismatch:
            problems.append(mismatch.args)
        except (KeyError, TypeError, ValueError, IndexError):
            problems.append((0, "an experiment whose record is damaged"))
    candidates.sort(key=lambda candidate: candidate[:2])
    if len(candidates) > 1 and candidates[0][0]:
        problems = [(0, "several sweeps with these image names, all in other folders")]
    elif candidates:
        return candidates[0][1:]
    closest = max(problems, key=lambda problem: problem[0])[1]
    raise InputError(f"The background model {path} was built for {closest}.\n{WAY_OUT}")


class _Mismatch(Exception):
    """Holds how far the comparison got, and what the model was built for instead."""


def _check_panels(model: SweepModel, shapes: Sequence[tuple[int, int]]) -> None:
    if model.shapes != shapes:
        raise _Mismatch(0, f"{_panels(model.shapes)}, but these images have {_panels(shapes)}")


def _panels(shapes: Sequence[tuple[int, int]]) -> str:
    count = "a panel" if len(shapes) == 1 else f"{len(shapes)} panels"
    return f"{count} of {shapes[0][1]} × {shapes[0][0]} pixels"


def _name(image: Sequence[Any]) -> tuple[str, int]:
    """Identify an image in a way that survives moving or compressing it."""
    return re.sub(r"\.(gz|bz2)$", "", PurePath(image[0]).name), image[1]


def _frames_in(model: SweepModel, wanted: dict[str, Any]) -> IntArray:
    images = model.origin["images"]
    if model.variation and len(images) != len(model.variation.levels):
        raise ValueError
    by_path = {tuple(image): frame for frame, image in enumerate(images)}
    by_name = {_name(image): frame for frame, image in enumerate(images)}
    frames = []
    for number, image in enumerate(wanted["images"], wanted["first_image"]):
        if (frame := by_path.get(tuple(image), by_name.get(_name(image)))) is None:
            first = model.origin["first_image"]
            raise _Mismatch(
                1,
                f"another scan: images {first} to {first + len(images) - 1}, from "
                f"{_name(images[0])[0]} on. It lacks image {number} ({_name(image)[0]})",
            )
        frames.append(frame)
    return np.array(frames)


def _check_set_up(origin: dict[str, Any], wanted: dict[str, Any], first_frame: int) -> None:
    if origin["oscillation_deg"] and wanted["oscillation_deg"]:
        start, step = origin["oscillation_deg"]
        new_start, new_step = wanted["oscillation_deg"]
        start += first_frame * step
        turned = abs((start - new_start + 180) % 360 - 180)
        if max(turned, len(wanted["images"]) * abs(step - new_step)) > LARGEST_ANGLE_CHANGE_DEG:
            raise _Mismatch(
                2,
                f"another scan: steps of {step:g}° from {start:g}°, "
                f"not of {new_step:g}° from {new_start:g}°",
            )
    if abs(origin["wavelength"] / wanted["wavelength"] - 1) > LARGEST_WAVELENGTH_CHANGE:
        raise _Mismatch(
            2, f"a wavelength of {origin['wavelength']:.4f} Å, not {wanted['wavelength']:.4f} Å"
        )
    cosine = (np.array(origin["corner_directions"]) * wanted["corner_directions"]).sum(axis=-1)
    if (turned := np.degrees(np.arccos(min(cosine.min(), 1)))) > LARGEST_TURN_DEG:
        raise _Mismatch(2, f"another detector position: a corner has moved by {turned:.0f}°")
    if not np.allclose(origin["gain_and_pedestal"], wanted["gain_and_pedestal"]):
        raise _Mismatch(2, "a detector with another gain or pedestal")

"""The model file of a run: the one given, or one that gmodel builds for itself and reuses.

That is named after a digest of all that went into it. So a stale model is never found,
runs in one folder need no lock, and a killed run leaves nothing in the way.
"""

from __future__ import annotations

import atexit
import dataclasses
import functools
import hashlib
import itertools
import json
import os
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from dxtbx import flumpy

from dials_gmodel import __version__
from dials_gmodel.errors import InputError
from dials_gmodel.files import check_writable
from dials_gmodel.io.dials_types import Experiments, Params, option
from dials_gmodel.io.images.frames import fixed_mask
from dials_gmodel.io.jobs.dispatch import thread_count
from dials_gmodel.io.model_file import load_models, save_models
from dials_gmodel.io.modelling import force_static, model_sweep
from dials_gmodel.io.origin import match_model
from dials_gmodel.io.sweeps import SweepGroup, group_sweeps
from dials_gmodel.log import logger
from dials_gmodel.model.background import SweepModel
from dials_gmodel.parallel import using_threads


def _built_model(params: Params, groups: list[SweepGroup]) -> str:
    """Return the file of a model of these sweeps, building it unless it is there already."""
    digest = hashlib.sha256()
    for part in _ingredients(params, groups):
        digest.update(part if isinstance(part, bytes) else json.dumps(part, default=str).encode())
    key = digest.hexdigest()
    output = option(params, "output.reflections")
    folder = os.path.dirname(output) if isinstance(output, str) else ""
    for attempt in itertools.count():
        path = os.path.join(folder, f"background_{key[:12]}{f'_{attempt}' * bool(attempt)}.pickle")
        if not os.path.lexists(path):
            break
        if _was_built_from(path, key):
            logger.info("Reusing the background model in %s", os.path.abspath(path))
            return path
    check_writable(path)
    models = []
    for number, group in enumerate(groups, 1):
        logger.info("Building the background model of sweep %d of %d", number, len(groups))
        model = model_sweep(group, params, check=False).model
        models.append(dataclasses.replace(model, origin=model.origin | {"digest": key}))
    with using_threads(thread_count(params.integration.mp.nproc, models[0].diffuse.size)):
        save_models(path, models, compact=True)
    logger.info("Saved the background model to %s", os.path.abspath(path))
    return path


def _was_built_from(path: str, key: str) -> bool:
    try:
        return load_models(path)[0].origin.get("digest") == key
    except InputError:
        return False


def _ingredients(params: Params, groups: list[SweepGroup]) -> Iterator[Any]:
    yield __version__, force_static(params)
    for group in groups:
        frames = group.frames(params.integration.lookup.mask)
        frames.check_present()
        yield list(group.images), frames.included
        yield [(status.st_size, status.st_mtime_ns) for status in map(os.stat, frames.data_files())]
        yield None if frames.mask is None else frames.mask.tobytes()
        for member in group.members:
            experiment = member.experiment
            imageset = member.experiment.imageset
            for name in ("beam", "detector", "goniometer", "scan", "crystal", "profile"):
                model = getattr(experiment, name)
                yield None if model is None else model.to_dict()
            yield imageset.params(), imageset.has_dynamic_mask(), imageset.get_detector().to_dict()
            yield fixed_mask(imageset).tobytes()
            for name in ("gain", "pedestal", "dx", "dy"):
                for tile in getattr(imageset.external_lookup, name).data:
                    yield name
                    yield flumpy.to_numpy(tile.data()).tobytes()


class ModelFile(NamedTuple):
    """A file of models, as it was when the run began."""

    path: str
    stamp: tuple[int, int]  # its size, and the time of its last change

    @classmethod
    def at(cls, path: str) -> ModelFile:
        """Note the state of a file. If it is missing, reading it will say so."""
        status = os.stat(path) if os.path.exists(path) else None
        return cls(
            os.path.abspath(path), (status.st_size, status.st_mtime_ns) if status else (0, 0)
        )

    @classmethod
    def of_run(cls, params: Params, groups: list[SweepGroup]) -> ModelFile:
        """Return `gmodel.model`, or else a model of these sweeps."""
        if not isinstance(path := params.integration.background.gmodel.model, str):
            return cls.at(_built_model(params, groups))
        logger.info("Reading the background model from %s", path)
        return cls.at(path)


@functools.lru_cache(maxsize=1)
def models_in(file: ModelFile) -> list[SweepModel]:
    """Return the models of a file, which is read once in each process."""
    models = load_models(file.path)
    if ModelFile.at(file.path).stamp[0] != file.stamp[0]:
        raise InputError(f"The background model {file.path} changed during the run. Start again.")
    return models


def static_model_file(params: Params, experiments: Experiments) -> str:
    """Return a checked model file for 3d_threaded, which reads only its stock part."""
    file = ModelFile.of_run(params, groups := group_sweeps(experiments))
    if any(match_model(file.path, models_in(file), group)[0] for group in groups):
        raise InputError(
            f"3d_threaded can use only the first sweep's model in {file.path}.\n"
            "Integrate one sweep at a time, or use integrator=3d."
        )
    handle, path = tempfile.mkstemp(".pickle")
    os.close(handle)
    atexit.register(os.unlink, path)
    save_models(path, models_in(file)[:1])
    return path

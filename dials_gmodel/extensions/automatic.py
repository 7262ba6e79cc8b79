"""The model that gmodel builds for itself when none is given, and its reuse.

Its file is named after a digest of all that went into it. So a stale model is never found,
runs in one folder need no lock, and a killed run leaves nothing in the way.
"""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import json
import os
from collections.abc import Iterator
from typing import Any

from dxtbx import flumpy

from dials_gmodel import __version__
from dials_gmodel.host.images.frames import fixed_mask
from dials_gmodel.host.jobs.dispatch import thread_count
from dials_gmodel.host.modelling import force_static, model_sweep
from dials_gmodel.host.options import option
from dials_gmodel.host.sweeps import SweepGroup
from dials_gmodel.model.file import load_models, save_models
from dials_gmodel.runtime.dials_types import Params
from dials_gmodel.runtime.errors import InputError
from dials_gmodel.runtime.files import check_writable
from dials_gmodel.runtime.log import logger
from dials_gmodel.runtime.threads import using_threads


def automatic_model(params: Params, groups: list[SweepGroup]) -> str:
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
            experiment, imageset = member.experiment, member.experiment.imageset
            for name in ("beam", "detector", "goniometer", "scan", "crystal", "profile"):
                model = getattr(experiment, name)
                yield None if model is None else model.to_dict()
            yield imageset.params(), imageset.has_dynamic_mask(), imageset.get_detector().to_dict()
            yield fixed_mask(imageset).tobytes()
            for name in ("gain", "pedestal", "dx", "dy"):
                for tile in getattr(imageset.external_lookup, name).data:
                    yield name
                    yield flumpy.to_numpy(tile.data()).tobytes()

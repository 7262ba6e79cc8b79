"""Names for DIALS' objects in annotations.

They are Boost.Python classes without usable stubs, so a name is all that can be given.
"""

from typing import Any, TypeAlias

Beam: TypeAlias = Any  # dxtbx.model.Beam
Detector: TypeAlias = Any  # dxtbx.model.Detector
DetectorPanel: TypeAlias = Any  # dxtbx.model.Panel
Experiment: TypeAlias = Any  # dxtbx.model.Experiment
Experiments: TypeAlias = Any  # dxtbx.model.ExperimentList
ImageSet: TypeAlias = Any  # dxtbx.imageset.ImageSet, or an ImageSequence
Table: TypeAlias = Any  # dials.array_family.flex.reflection_table
Params: TypeAlias = Any  # a libtbx.phil scope, extracted
Parser: TypeAlias = Any  # dials.util.options.ArgumentParser

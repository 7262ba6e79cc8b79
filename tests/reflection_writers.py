"""One set of icy intensities, in each of the text formats."""

import numpy as np

from validation.intensities import wilson_mtz

CELL = (40.0, 50.0, 60.0, 90.0, 90.0, 90.0)
MTZ = wilson_mtz(CELL, "P212121", 2.0, ice=2.0)
ROWS = [(*map(int, row[:3]), *np.round(row[3:].astype(float), 1)) for row in np.array(MTZ)]
CELL_TEXT = "".join(f"{value:10.3f}" for value in CELL)


def mmcif():
    names = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    head = [
        "data_test",
        *(f"_cell.{name} {value}" for name, value in zip(names, CELL, strict=True)),
    ]
    head += ["_symmetry.space_group_name_H-M 'P 21 21 21'", "loop_"]
    head += [
        f"_refln.{n}"
        for n in ("index_h", "index_k", "index_l", "intensity_meas", "intensity_sigma")
    ]
    return [*head, *(" ".join(map(str, row)) for row in ROWS), "30 30 30 ? ?"]


def xds():
    items = ("H", "K", "L", "IOBS", "SIGMA(IOBS)")
    head = ["!FORMAT=XDS_ASCII    MERGE=TRUE    FRIEDEL'S_LAW=TRUE", "!SPACE_GROUP_NUMBER=   19"]
    head += [f"!UNIT_CELL_CONSTANTS={CELL_TEXT}", "!NUMBER_OF_ITEMS_IN_EACH_DATA_RECORD=5"]
    head += [f"!ITEM_{item}={i}" for i, item in enumerate(items, 1)] + ["!END_OF_HEADER"]
    rows = ["{:6d}{:6d}{:6d}{:12.4E}{:12.4E}".format(*row) for row in [*ROWS, (1, 2, 3, 9e9, -1)]]
    return [*head, *rows, "!END_OF_DATA"]


def scalepack():
    rows = ["{:4d}{:4d}{:4d}{:8.1f}{:8.1f}".format(*row) for row in ROWS]
    return ["    1", " -987", f"{CELL_TEXT} p212121", *rows]


def unmerged_scalepack():
    head = ["    4 P212121"]
    for signs in ((1, 1, 1), (-1, -1, 1), (-1, 1, -1), (1, -1, -1)):
        head += ["".join(f"{n:3d}" for n in np.diag(signs).ravel()), "  0  0  0"]
    row = "{0:4d}{1:4d}{2:4d}{0:4d}{1:4d}{2:4d}     1 1 0  1{3:8.1f}{4:8.1f}"
    return [*head, *(row.format(*values) for values in ROWS)]


TEXT_FORMATS = {
    "data.cif": mmcif,
    "XDS_ASCII.HKL": xds,
    "data.sca": scalepack,
    "all.sca": unmerged_scalepack,
}


def text_of(name):
    return "\n".join(TEXT_FORMATS[name]()) + "\n"

import json
import re
import shutil

import numpy as np
import pytest
from PIL import Image
from reflection_writers import MTZ
from support import SEED, in_chromium, refusal

from dials_gmodel.ice.in_spots import judge_spots
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.io.merged.dials_table import read_strong
from dials_gmodel.simulate.commands import run_dials, run_ours
from validation.intensities import wilson_mtz
from validation.merged import from_rings


def report(*arguments, cwd):
    log = run_ours("ice_report", *arguments, "output.json=out.json", cwd=cwd)

    def refuse(constant):
        raise ValueError(constant)

    return log, json.loads((cwd / "out.json").read_text(), parse_constant=refuse)


def test_the_page_shows_the_verdict_first_and_keeps_names_as_text(tmp_path):
    name = "<img src=x onerror=alert(1)> $a_b$ {{7}}.mtz"
    MTZ.write_to_file(str(tmp_path / "plain.mtz"))
    (tmp_path / name).write_bytes((tmp_path / "plain.mtz").read_bytes().replace(b"IMEAN", b"<b>I&"))
    log, result = report(name, cwd=tmp_path)
    assert "Next: Integrate again with background.algorithm=gmodel" in log
    assert result["ice"] is True
    assert all({"d_max", "d_min", "score", "flagged"} <= ring.keys() for ring in result["rings"])
    assert any(ring["flagged"] and ring["d_min"] < 2.25 < ring["d_max"] for ring in result["rings"])

    page = tmp_path / "dials.ice_report.html"
    body = in_chromium(page, "--dump-dom").split("<body>")[1]
    assert re.sub(r"<[^>]+>", " ", body).split()[:4] == ["Ice", "report", "Ice", "found"]
    assert "&lt;img src=x onerror=alert(1)&gt; $a_b$ {{7}}.mtz" in body
    assert "&lt;b&gt;I&amp;" in body
    sources = re.findall(r'<img [^>]*src="(.{15})', body)
    assert len(sources) == 7  # those of AUSPEX for intensities, the moments and the L-test
    assert set(sources) == {"data:image/png;"}
    in_chromium(page, f"--screenshot={tmp_path / 'page.png'}")
    red, green, blue = np.asarray(Image.open(tmp_path / "page.png").convert("RGB"), int)[330:800].T
    assert ((red > 220) & (abs(green - 145) < 25) & (blue < 60)).sum() > 500  # the mean's line


def test_it_flags_glm_and_clears_gmodel(growing, tmp_path):
    log, result = report(growing / "glm.refl", growing / "gmodel.refl", cwd=tmp_path)
    assert [dataset["ice"] for dataset in result["datasets"]] == [True, False]
    assert result["ice"] is False
    strongest = max(result["comparison"], key=lambda change: change["before"])
    assert strongest["outcome"] == "improved: gone"
    assert "improved: gone" in log


def test_scaled_reflections_and_their_unmerged_mtz_agree(growing, tmp_path):
    run_dials("scale", growing / "glm.expt", growing / "glm.refl", "output.html=None",
              "unmerged_mtz=unmerged.mtz", cwd=tmp_path)  # fmt: skip
    log, result = report("scaled.refl", "scaled.expt", "unmerged.mtz", "html=None", cwd=tmp_path)
    assert "intensity.scale.value" in log
    first, second = result["datasets"]
    assert first["ice"] is second["ice"] is True
    assert first["reflections"] == pytest.approx(second["reflections"], rel=0.02)


def test_a_model_gives_each_rings_shape_and_growth(growing, tmp_path):
    _, result = report(next(growing.glob("background_*")), cwd=tmp_path)
    first = result["rings"][0]
    assert (result["ice"], result["form"]) == (True, "hexagonal")
    assert first["d"] == pytest.approx(3.897, abs=0.01)
    assert first["width_pixels"] == pytest.approx(3, rel=0.15)
    assert first["height"] == pytest.approx(8, rel=0.2)
    assert first["texture"] == pytest.approx(0.25, rel=0.25)
    assert first["growth"] == pytest.approx(2.5, rel=0.1)  # between the centres of the end blocks


def test_imported_images(tiny, tmp_path):
    assert report(tiny / "imported.expt", cwd=tmp_path)[1]["ice"] is True


def test_bad_input(tiny, tmp_path):
    MTZ.write_to_file(str(tmp_path / "a.mtz"))
    assert "also an input" in refusal("ice_report", "a.mtz", "output.html=a.mtz", cwd=tmp_path)
    assert "also an input" in refusal("ice_report", "a.mtz", "output.mtz=./a.mtz", cwd=tmp_path)
    assert "Error: " in refusal("ice_report", tiny / "dials.import.log", cwd=tmp_path)


def overflow(page, width):
    """Return how far a page is wider than a frame of this width."""
    holder = page.with_name("holder.html")
    script = "document.title = this.contentDocument.documentElement.scrollWidth"
    holder.write_text(f'<iframe src="{page.name}" width={width} onload="{script}"></iframe>')
    shown = in_chromium(holder, "--allow-file-access-from-files", "--dump-dom")
    return int(re.search(r"<title>(\d+)", shown)[1]) - width


def test_many_files_are_sorted_by_harm_and_a_bad_one_stops_nothing(tmp_path):
    names = ["clean.mtz", "<i>worst.mtz", "slight.mtz"]
    for name, ice in zip(names, (0, 2, 0.25), strict=True):
        wilson_mtz((60, 70, 80, 90, 90, 90), "P212121", 2.0, ice, SEED).write_to_file(
            str(tmp_path / name)
        )
    (tmp_path / "broken.mtz").write_bytes(b"MTZ and no more")
    log, result = report("broken.mtz", *names, "absent.mtz", cwd=tmp_path)
    assert [found["file"] for found in result["datasets"]] == [names[1], names[2], names[0]]
    assert [found["file"] for found in result["errors"]] == ["broken.mtz", "absent.mtz"]
    assert all(found["reflections"] > 1000 for found in result["datasets"])
    assert "Ice found in 2 of 3 data sets. 2 file(s) could not be read." in log
    assert "&lt;i&gt;worst.mtz" in in_chromium(tmp_path / "dials.ice_report.html", "--dump-dom")
    assert overflow(tmp_path / "dials.ice_report.html", 375) <= 0


@pytest.mark.parametrize("width", [375, 1280])
def test_the_pages_fit_a_phone_and_a_laptop(tiny, tmp_path, width):
    shutil.copy(tiny / "dials.model_background.html", tmp_path)
    report(tiny / "background.pickle" if width > 1000 else tiny / "gmodel.refl", cwd=tmp_path)
    for page in tmp_path.glob("dials.*.html"):
        assert overflow(page, width) <= 0
    own = (tmp_path / "dials.model_background.html").read_text(encoding="utf-8")
    shown = [
        "Data, without the spots",
        "Model, averaged over the scan",
        "Residual of the data from the model",
        "Radial profile through the scan",
    ]
    assert re.findall(r'<img alt="([^"]+)"', own) == shown
    assert "gmodel, on rings" in own
    if width > 1000:
        from_file = (tmp_path / "dials.ice_report.html").read_text(encoding="utf-8")
        assert all(part in from_file for part in (shown[1], shown[3], "gmodel, on rings"))


@pytest.mark.parametrize("same_cell", [False, True])
def test_two_crystals_are_not_before_and_after(shared, tmp_path, same_cell):
    files = [shared / "merged" / name for name in ("3kyi.mtz", "3t5o.mtz")]
    for seed in range(2 * same_cell):
        files[seed] = tmp_path / f"{seed}.mtz"
        made = wilson_mtz((50, 60, 70, 90, 90, 90), "P212121", 2.0, 1 - seed, seed + SEED)
        made.write_to_file(str(files[seed]))
    log, result = report(*files, "html=None", cwd=tmp_path)
    assert result["comparison"] is None
    assert f"Next, for {files[0]}: Integrate again" in log
    assert f"Next, for {files[1]}: " in log


@pytest.mark.parametrize("sweep", ["insulin", "cysteine"])
@pytest.mark.parametrize(
    "stage", [("imported.expt", "strong.refl"), ("indexed.expt", "indexed.refl")]
)
def test_bare_real_sweeps_have_none(request, sweep, stage):
    folder = request.getfixturevalue(sweep)
    verdict = judge_spots(*read_strong(str(folder / stage[1]), [str(folder / stage[0])])[:2])
    assert (verdict.headline, verdict.ice_share) == ("No ice found.", 0)


@pytest.mark.parametrize("command", ["ice_report", "model_background"])
def test_the_ranges_keep_the_spot_finder_off_the_rings_alone(tiny, tmp_path, command):
    inputs = tiny / "imported.expt", tiny / "strong.refl"
    run_ours(command, *inputs, "output.phil=ice.phil", "output.json=out.json", cwd=tmp_path)
    run_dials("find_spots", inputs[0], "ice.phil", "nproc=1", cwd=tmp_path)
    before, after = (
        from_rings(read_strong(str(path), [str(inputs[0])]).inv_d)
        for path in (inputs[1], tmp_path / "strong.refl")
    )
    assert np.sum(after < 0.003) < 0.15 * np.sum(before < 0.003)
    assert np.sum(after > 0.02) == pytest.approx(np.sum(before > 0.02), rel=0.02)
    if command == "ice_report":
        table = read_reflections(str(tiny / "refined.refl"))
        unindexed = ~table.get_flags(table.flags.indexed).as_numpy_array()
        share = json.loads((tmp_path / "out.json").read_text())["ice_share"]
        assert share == pytest.approx(np.mean(unindexed & (before < 0.006)), abs=0.05)

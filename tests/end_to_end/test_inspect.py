"""dials_gmodel.inspect, on sweeps and stills, and with less than all their files."""

import json
import re
import shutil

import numpy as np
import pytest
from dials.array_family import flex
from support import GMODEL, QUICK, in_chromium, refusal, seeded

from dials_gmodel.io.columns import changed, column
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.simulate import commands
from dials_gmodel.simulate.commands import integrate, our_command, run_ours
from dials_gmodel.simulate.sweep import simulate_sweep
from validation.damage import D_MIN, ICE, SOUND
from validation.merged import scale
from validation.stills import ICY_SHOTS, integrate_stills, simulate_stills

PAGE = "dials_gmodel.inspect.html"


@pytest.fixture(scope="module")
def icy(once):
    """A cubic crystal under rime, so that there are equivalents."""

    def fill(folder):
        simulate_sweep(seeded(SOUND, frames=16, **ICE["rime"]), folder)
        integrate(folder, "ours", GMODEL, *QUICK[1:], f"prediction.d_min={D_MIN}")

    return once("inspected", fill)


def inspect(folder, *arguments):
    command = [*our_command("inspect"), *arguments]
    result = commands.subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    assert "Traceback" not in result.stderr, result.stderr
    return result.returncode, result.stdout


def copied(icy, folder, stem="ours"):
    folder.mkdir(parents=True, exist_ok=True)
    for suffix in ("expt", "refl", "gmodel.json"):
        shutil.copy(icy / f"ours.{suffix}", folder / f"{stem}.{suffix}")
    return folder


def reproduced(log):
    return tuple(map(int, re.search(r"(\d+) of (\d+) pictures reproduce", log).groups()))


def test_the_pictures_reproduce_the_table_and_names_stay_text(icy, tmp_path):
    copied(icy, tmp_path, stem := "<img src=x onerror=alert(1)> {{7}}")
    status, log = inspect(tmp_path, f"{stem}.expt", f"{stem}.refl", "output.reflections=c.refl")
    assert status == 0
    assert "dials_gmodel: OK" in log
    assert "The removal helped" in log
    assert "Parkhurst" in log
    assert reproduced(log) == (24, 24)
    table, chosen = (read_reflections(str(p)) for p in (icy / "ours.refl", tmp_path / "c.refl"))
    assert len(chosen) == changed(table).sum() > 100
    assert f"{len(chosen)} had strays or neighbours removed" in log
    body = in_chromium(tmp_path / PAGE, "--dump-dom").split("<body>")[1]
    assert "&lt;img src=x onerror=alert(1)&gt; {{7}}.refl" in body
    assert re.findall(r'<img [^>]*src="(.{15})', body) == ["data:image/png;"] * 25
    assert (tmp_path / PAGE).stat().st_size < 1e6


def test_one_reflection_of_a_scaled_file(icy, tmp_path):
    scale(copied(icy, tmp_path), "ours")
    table = read_reflections(str(tmp_path / "ours_scaled.refl"))
    hkl = table["miller_index"][int(column(table, "background.removed").argmax())]
    files = "ours_scaled.expt", "ours_scaled.refl"
    same, shown = reproduced(inspect(tmp_path, *files, f"hkl={','.join(map(str, hkl))}")[1])
    assert same == shown > 0
    assert "was not integrated" in refusal("inspect", *files, "hkl=99,99,99", cwd=tmp_path)


def test_a_removal_that_did_harm_is_a_warning(icy, tmp_path):
    """Half of some sound reflections is taken for ice."""
    table = read_reflections(str(copied(icy, tmp_path) / "ours.refl"))
    table = table.select(flex.bool(~changed(table)))
    taken = column(table, "intensity.sum.value") / 2 * (np.arange(len(table)) % 5 == 0)
    column(table, "background.removed")[:] = taken.clip(0)
    column(table, "background.sum.value")[:] += taken
    for kind in ("sum", "prf"):
        column(table, f"intensity.{kind}.value")[taken > 0] /= 2
    table.as_file(str(tmp_path / "ours.refl"))
    status, log = inspect(tmp_path, "ours.expt", "ours.refl", "output.html=None")
    assert status == 2
    assert "The removal did harm" in log


def test_a_thin_wedge_has_too_few_equivalents(icy, tmp_path):
    table = read_reflections(str(copied(icy, tmp_path) / "ours.refl"))
    table.select(flex.bool(column(table, "xyzcal.px")[:, 2] < 0.6)).as_file(f"{tmp_path}/ours.refl")
    status, log = inspect(tmp_path, "ours.expt", "ours.refl", "output.html=None")
    assert status == 0
    assert "Too few equivalents to tell" in log


@pytest.mark.parametrize("gone", ["images", "model"])
def test_without_the_images_or_the_model_it_gives_the_rest(coarse, tmp_path, gone):
    copied(coarse, tmp_path)
    path = tmp_path / ("ours.expt" if gone == "images" else "ours.gmodel.json")
    path.write_text(path.read_text().replace(str(coarse), str(tmp_path / "absent")))
    status, log = inspect(tmp_path, "ours.expt", "ours.refl")
    assert status == 0
    assert re.search("There are no pictures of the shoeboxes.*absent", log)
    assert "observations, " in log
    assert "The largest removals" in (tmp_path / PAGE).read_text(encoding="utf-8")


def test_a_folder_of_xia2_gives_each_sweeps_last_integration(icy, tmp_path):
    for sweep, job in (("SWEEP1", 9), ("SWEEP1", 12), ("SWEEP2", 20)):
        copied(icy, tmp_path / "DEFAULT" / "NATIVE" / sweep / "integrate", f"{job}_integrated")
    (verdict,) = tmp_path.glob("*/*/*/*/20_*.json")
    verdict.write_text(json.dumps({"status": "WARNING", "verdict": "dials_gmodel: WARNING. Why."}))
    status, log = inspect(tmp_path, ".", "output.html=None")
    assert status == 2
    assert re.findall(r"(\d+)_integrated.refl\ndials_gmodel: (\w+)", log) == [
        ("12", "OK"),
        ("20", "WARNING"),
    ]


def test_stills(tmp_path):
    recipe = seeded(ICY_SHOTS, detector="300K", distance_mm=110, frames=2, divergence_deg=0.075)
    simulate_stills(recipe, tmp_path)
    integrate_stills(recipe, tmp_path, tmp_path, GMODEL)
    same, shown = reproduced(
        run_ours("inspect", "integrated.expt", "integrated.refl", cwd=tmp_path)
    )
    assert same == shown > 15


def test_bad_input_gets_a_short_error(icy, tmp_path):
    for inputs, cause in (
        ([icy / "refined.expt", icy / "refined.refl"], "gmodel did not fit"),
        ([icy / "ours.expt"], "Give an experiment file and its reflection table"),
        ([icy / "imported.expt", icy / "ours.refl"], "does not hold the experiments"),
        ([tmp_path], "holds no integration"),
    ):
        assert cause in refusal("inspect", *inputs, cwd=tmp_path)


def test_the_history_names_the_plugin_where_dials_keeps_one(icy):
    content = json.loads((icy / "ours.expt").read_text())
    assert ("dials_gmodel" in json.dumps(content.get("history"))) == ("history" in content)

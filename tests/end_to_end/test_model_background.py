import json
import pickle
import shutil

import numpy as np
import pytest
from dials.array_family import flex
from PIL import Image
from support import NO_PICTURES, refusal

from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.io.model_file import load_models
from dials_gmodel.simulate.commands import run_ours
from validation.real_images import rewrite_images

PICTURES = ["min", "max", "mean", "variance", "dispersion", "mask", "model", "polar"]
PICTURES += ["radial", "residual"]


def model(*arguments, cwd):
    log = run_ours("model_background", *arguments, cwd=cwd)
    return log, load_models(cwd / "background.pickle")[0]


def mean_error(found, truth):
    exists = truth.exists
    return np.mean(np.abs(found.frame(5) / truth.scatter.frame(5) - 1)[exists])


def test_it_writes_a_model_pictures_and_a_summary(tiny, tiny_truth):
    assert mean_error(load_models(tiny / "background.pickle")[0], tiny_truth) < 0.02
    for name in PICTURES:
        picture = np.asarray(Image.open(tiny / f"{name}_0.png").convert("L"))
        assert picture[100:440, 150:600].std() > 10, name
    log = (tiny / "dials.model_background.log").read_text(encoding="utf-8")
    assert "Sweep 1: 12 image(s)" in log
    assert "background.algorithm=gmodel gmodel.model=background.pickle" in log
    assert log.strip().splitlines()[-1].startswith("Ice found (hexagonal), at 3.90, 3.67, 3.44")


def test_stock_dials_can_open_the_file(tiny):
    with open(tiny / "background.pickle", "rb") as stream:
        image = pickle.load(stream).data(0).as_numpy_array()
    np.testing.assert_array_equal(image, load_models(tiny / "background.pickle")[0].average()[0])


@pytest.mark.parametrize(
    "inputs", [["gmodel.expt"], ["imported.expt"], ["imported.expt", "strong.refl"]], ids="+".join
)
def test_any_stage_of_processing_will_do(tiny, tiny_truth, tmp_path, inputs):
    _, found = model(*(tiny / name for name in inputs), *NO_PICTURES, cwd=tmp_path)
    assert mean_error(found, tiny_truth) < 0.025
    assert not list(tmp_path.glob("*.png"))


def test_stock_parameters_choose_the_published_method(tiny, tiny_truth, tmp_path):
    content = "\ufeff" + (tiny / "gmodel.expt").read_text().replace("\n", "\r\n")
    (tmp_path / "experiments.json").write_text(content, encoding="utf-8")
    options = "kernel_size=5", "filter_type=mean", "niter=20", "min_images=3", "nproc=2"
    log, found = model(
        "input.experiments=experiments.json", *options, "mean_image_prefix=m", cwd=tmp_path
    )
    assert found.variation is None
    assert np.median(found.frame(0) / tiny_truth.scatter.frame(5)) == pytest.approx(1, abs=0.03)
    assert "Reading in 2 thread(s)" in log
    assert (tmp_path / "m_0.png").exists()


def test_help_and_parameters_follow_dials(tmp_path):
    assert "Examples" in run_ours("model_background", "--help", cwd=tmp_path)
    assert "kernel_size" in run_ours("model_background", "-c", cwd=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("pattern", ["ice_frames/DLS*", "ice_frames/s01f0001*"])
def test_ice_is_found_in_single_real_frames(imported, tmp_path, pattern):
    log, found = model(imported(pattern), *NO_PICTURES, cwd=tmp_path)
    assert "Ice found" in log
    for d in (3.67, 2.25):
        assert min(abs(ring.d - d) for ring in found.found_rings) < 0.015


def test_no_ring_is_found_in_the_insulin_images(insulin, tmp_path):
    log, _ = model(insulin / "imported.expt", *NO_PICTURES, cwd=tmp_path)
    assert log.strip().endswith("No ice found.")


def test_a_curved_detector_of_24_panels(imported, tmp_path):
    options = [option for option in NO_PICTURES if not option.startswith("output.model")]
    log, found = model(imported("multi_panel/*"), *options, cwd=tmp_path)
    assert "No ice found" in log
    assert (tmp_path / "model_23.png").exists()
    assert np.mean(found.average()[6]) == pytest.approx(0.25, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.expt"], "absent.expt does not exist"),
        (["refined.refl"], "not an experiment list"),
        (["refined.expt", "output.model=nowhere/m.pickle"], "nowhere does not exist"),
        (["refined.expt", "output.model=refined.expt"], "also an input"),
        (["refined.expt", "kernel_size=-1"], "kernel_size"),
        (["refined.expt", "filter_type=mode"], "filter_type"),
        (["refined.expt", "smoothing=adaptive", "niter=3"], "niter"),
        (["refined.expt", "exclude_images=0:50:60"], "names no image"),
        (["refined.expt", "exclude_images=a:b"], "must have the form"),
        (["refined.expt", "no_such=1"], "no_such"),
        (["refined.expt", "lookup.mask=refined.refl"], "cannot be read"),
    ],
)
def test_bad_arguments(work, arguments, cause):
    assert cause in refusal("model_background", *arguments, cwd=work)
    assert not (work / "background.pickle").exists()


@pytest.mark.parametrize("name", ["refined.expt", "refined.refl"])
def test_a_cut_input_file(work, name):
    (work / name).write_bytes((work / name).read_bytes()[:900])
    assert name in refusal("model_background", "refined.expt", "refined.refl", cwd=work)


@pytest.mark.parametrize(("image", "content"), [(1, None), (7, None), (7, b"not an image")])
def test_missing_and_broken_images_leave_an_earlier_model(work, tiny, image, content):
    rewrite_images(work / "refined.expt", work, lambda frame, counts: counts)
    shutil.copy(tiny / "background.pickle", work)
    path = work / f"image_{image:05d}.cbf"
    path.unlink() if content is None else path.write_bytes(content)
    assert path.name in refusal("model_background", "refined.expt", "nproc=2", cwd=work)
    assert (work / "background.pickle").read_bytes() == (tiny / "background.pickle").read_bytes()


def test_a_table_of_other_experiments(work):
    content = json.loads((work / "refined.expt").read_text())
    content["experiment"][0]["identifier"] = "another"
    (work / "other.expt").write_text(json.dumps(content))
    assert "other experiments" in refusal(
        "model_background", "other.expt", "refined.refl", cwd=work
    )
    table = flex.reflection_table.from_file(str(work / "refined.refl"))
    table["xyzobs.px.value"] += (0, 0, 5000)
    table.as_file(str(work / "later.refl"))
    assert "other experiments" in refusal(
        "model_background", "refined.expt", "later.refl", cwd=work
    )


@pytest.mark.parametrize(
    "how", ["exclude_images=0:6:6", "exclude_images=5", "exclude_images_multiple=6", "scan"]
)
def test_excluded_images_stay_out_of_the_model(work, how):
    rewrite_images(work / "refined.expt", work, lambda i, n: n + 300 * (i == 5) * (n >= 0))
    if how == "scan":
        experiments = read_experiments(str(work / "refined.expt"))
        experiments[0].scan.set_valid_image_ranges(experiments[0].identifier, [(1, 5), (7, 12)])
        experiments.as_file(str(work / "refined.expt"))
    options = [how] * (how != "scan")
    _, found = model("refined.expt", *options, *NO_PICTURES, "output.json=check.json", cwd=work)
    assert found.variation.levels.max() < 1.2
    (sweep,) = json.loads((work / "check.json").read_text())["sweeps"]
    assert (
        sweep["check"]["on_rings"]["gmodel"]["scatter"]
        < 0.2 * sweep["check"]["on_rings"]["flat"]["scatter"]
    )


@pytest.mark.parametrize("pattern", ["other_frames/rayonix*", "ccd/*0[123].*"])
def test_corners_and_borders_are_no_rings(imported, tmp_path, pattern):
    log, _ = model(imported(pattern), *NO_PICTURES, cwd=tmp_path)
    assert log.strip().endswith("No ice found.")


def test_the_peak_of_an_electron_beam_is_followed(imported, tmp_path):
    path = imported("other_frames/TIMEPIX*")
    (experiment,) = read_experiments(str(path))
    x, y = map(int, experiment.detector[0].get_beam_centre_px(experiment.beam.get_s0()))
    data = experiment.imageset.get_corrected_data(0)[0].as_numpy_array()
    assert model(path, *NO_PICTURES, cwd=tmp_path)[1].frame(0)[y, x] == pytest.approx(
        data[y, x], rel=0.1
    )

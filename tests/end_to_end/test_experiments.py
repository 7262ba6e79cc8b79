"""Each kind of experiment, through dials.integrate with one parameter."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from dials.algorithms.background.gmodel import StaticBackgroundModel
from dials.array_family import flex
from dials.command_line.integrate import working_phil
from support import GMODEL, QUICK, TINY

from dials_gmodel.io.columns import column
from dials_gmodel.io.model_file import load_models
from dials_gmodel.simulate.commands import integrate, run_dials
from dials_gmodel.simulate.sweep import simulate_sweep
from validation.agreement import in_common, shifts, summed
from validation.nxmx import BAD, OVERLOADED, write_nxmx
from validation.real_images import rewrite_images
from validation.scoring import score

NEWER_DIALS = hasattr(working_phil.extract(), "exclude_images_multiple")


def scored(folder, truth, *options):
    integrate(folder, "out", GMODEL, *QUICK, *options)
    result = score(truth, folder / "out.expt", folder / "out.refl", most=2500)
    assert result.on_ring.sum() > 100
    return result


def saved_model(folder):
    (path,) = folder.glob("background_*.pickle")
    return load_models(path)


@pytest.mark.parametrize(
    ("changes", "importing"),
    [
        pytest.param({"lattices": 2}, (), id="two lattices"),
        pytest.param(
            {"detector": "1M", "distance_mm": 170}, ("multi_panel=True",), id="ten panels"
        ),
        pytest.param({"tilt_deg": 20}, (), id="tilted"),
        pytest.param(
            {"beam_centre": (-0.1, 0.4), "distance_mm": 140, "shadows": False},
            (),
            id="beam off the edge",
        ),
        pytest.param({"first_image": 301}, (), id="starts at 301"),
    ],
)
def test_other_geometries(tmp_path, changes, importing):
    result = scored(
        tmp_path, simulate_sweep(dataclasses.replace(TINY, **changes), tmp_path, *importing)
    )
    assert result.on_rings < 1.0
    assert result.off_rings < 0.6
    assert len(saved_model(tmp_path)[0].shapes) == (10 if importing else 1)


@pytest.mark.parametrize("given", [False, True])
def test_scan_ranges(work, tiny, tiny_truth, given):
    model = [f"gmodel.model={tiny / 'background.pickle'}"] * given
    # DIALS 3.12 itself cannot integrate a range that starts after the first image.
    ranges = ["scan_range=0,5", "scan_range=6,12"] if NEWER_DIALS else ["scan_range=0,8"]
    assert scored(work, tiny_truth, *ranges, *model).on_rings < 1.0


def test_excluded_images_stay_out_of_the_model(work, tiny_truth):
    rewrite_images(
        work / "refined.expt", work, lambda i, counts: counts + 300 * (i == 5) * (counts >= 0)
    )
    assert (
        scored(
            work, tiny_truth, "exclude_images=0:6:6" if NEWER_DIALS else "exclude_images=5"
        ).on_rings
        < 1
    )
    assert saved_model(work)[0].variation.levels.max() < 1.2


def test_lookup_mask_is_honoured(work, tiny_truth):
    spoiled = np.zeros(tiny_truth.exists.shape, bool)
    spoiled[60:160, 80:400] = True
    rewrite_images(work / "refined.expt", work, lambda i, counts: counts + 50 * spoiled)
    (work / "user.mask").write_bytes(pickle.dumps((flex.bool(~spoiled),)))
    assert scored(work, tiny_truth, "lookup.mask=user.mask").on_rings < 1.0
    assert saved_model(work)[0].average()[0][spoiled].mean() < 10


def test_eiger_marks_for_bad_and_overloaded_pixels(tmp_path, tiny_truth):
    images = np.array([tiny_truth.counts(i) for i in range(TINY.frames)])
    images = np.where(images < 0, BAD, np.minimum(images, 50_000))
    images[3:6, 100:140, 100:140] = OVERLOADED
    masked = ~tiny_truth.exists
    masked[480:520, 300:340] = True
    images[:, 480:520, 300:340] = 90
    write_nxmx(tmp_path / "sweep.nxs", tiny_truth, images, masked)
    run_dials("import", "sweep.nxs", cwd=tmp_path)
    run_dials("find_spots", "imported.expt", "nproc=1", cwd=tmp_path)
    tiny_truth.write_refined(tmp_path / "imported.expt", tmp_path / "strong.refl", tmp_path)
    assert scored(tmp_path, tiny_truth, "nproc=2").on_rings < 1.0
    model, truth = saved_model(tmp_path)[0].frame(4), tiny_truth.scatter.frame(4)
    for patch in (np.s_[100:140, 100:140], np.s_[480:520, 300:340]):
        assert model[patch].mean() == pytest.approx(truth[patch].mean(), rel=0.15)


def recalibrated(folder, change, **panel):
    rewrite_images(folder / "refined.expt", folder, change)
    content = json.loads((folder / "refined.expt").read_text())
    content["detector"][0]["panels"][0] |= {"trusted_range": [-5000, 1e8], **panel}
    (folder / "refined.expt").write_text(json.dumps(content))


@pytest.mark.parametrize("algorithm", ["glm", "gmodel"])
@pytest.mark.parametrize(
    ("factor", "offset", "noise", "panel"),
    [
        pytest.param(7, 100, 3, {"gain": 7, "pedestal": 100}, id="gain and pedestal"),
        pytest.param(1, 0, 0, {"gain": 0.5}, id="wrong gain"),
        pytest.param(1, 0, 4, {}, id="negative pixels"),
    ],
)
def test_integrating_detectors(work, tiny_truth, rng, algorithm, factor, offset, noise, panel):
    def record(frame, counts):
        values = factor * counts + offset + np.rint(noise * rng.normal(size=counts.shape))
        return np.where(counts < 0, -9999, values)

    recalibrated(work, record, **panel)
    integrate(work, "out", f"background.algorithm={algorithm}", *QUICK)
    table = summed(work / "out.refl")
    for name in {"background.sum.value", "background.removed"} & set(table.keys()):
        table[name] *= panel.get("gain", 1) / factor
    table.as_file(str(work / "out.refl"))
    result = score(tiny_truth, work / "out.expt", work / "out.refl")
    assert result.summed > 1000
    assert abs(np.median(result.error[~result.on_ring])) < 0.25
    if algorithm == "gmodel":
        # Errors are in sigmas of the photons alone, and read-out noise adds to the real sigma.
        assert result.on_rings < np.hypot(1, noise / factor / TINY.diffuse**0.5)


@pytest.mark.parametrize("algorithm", ["glm", "gmodel"])
def test_all_zero_backgrounds(work, tiny_truth, algorithm):
    def spots_alone(frame, counts):
        image = np.zeros(counts.shape, np.float32)
        tiny_truth.lattices[0].add_to(image, frame, 1)
        return np.where(counts < 0, -1, np.floor(image / 5))

    rewrite_images(work / "refined.expt", work, spots_alone)
    integrate(work, "out", f"background.algorithm={algorithm}", *QUICK)
    table = summed(work / "out.refl")
    assert len(table) > 1000
    assert np.median(column(table, "background.mean")) < 0.002
    assert column(table, "intensity.sum.variance").min() > 0


@pytest.mark.parametrize("integrator", ["flat3d", "2d", "single2d", "3d_threaded"])
@pytest.mark.parametrize("algorithm", ["glm", "gmodel"])
def test_integrators(work, tiny, tiny_truth, integrator, algorithm):
    options = f"gmodel.model={tiny / 'background.pickle'}", f"integrator={integrator}"
    quick = QUICK[integrator == "3d_threaded" :]  # which cannot do without profile fitting
    log = integrate(work, "out", f"background.algorithm={algorithm}", *options, *quick)
    assert (f"DIALS' own {algorithm}" in log) == (integrator == "3d_threaded")
    result = score(tiny_truth, work / "out.expt", work / "out.refl", most=1500)
    assert np.median(np.abs(result.error[~result.on_ring])) < 0.6
    if algorithm == "gmodel":
        assert np.median(np.abs(result.error[result.on_ring])) < 0.8
        assert result.off_rings < 1.5


def test_a_model_from_stock_dials_gives_what_stock_gives(work, tiny):
    stock = StaticBackgroundModel()
    stock.add(flex.double(load_models(tiny / "background.pickle")[0].average()[0].astype(float)))
    (work / "stock.pickle").write_bytes(pickle.dumps(stock, pickle.HIGHEST_PROTOCOL))
    plain = "gmodel.robust.algorithm=False"
    integrate(work, "ours", GMODEL, "gmodel.model=stock.pickle", plain, *QUICK)
    ours_file = f"gmodel.model={tiny / 'background.pickle'}"
    integrate(work, "theirs", "background.algorithm=stock_gmodel", ours_file, *QUICK)
    a, b = in_common(summed(work / "theirs.refl"), summed(work / "ours.refl"))
    assert len(a) > 1000
    np.testing.assert_allclose(
        column(a, "background.mean"), column(b, "background.mean"), rtol=1e-5
    )
    assert np.abs(shifts(a, b)).max() < 0.01

"""dials_gmodel.compare, on a small simulated sweep of 3k0n with its model."""

import json
import shutil

import iotbx.mtz
import numpy as np
import pytest
from cctbx import sgtbx
from dials.array_family import flex
from support import SEED, refusal, seeded

from dials_gmodel.compare import pipeline, tables
from dials_gmodel.compare.decision import decide
from dials_gmodel.compare.merging import Figure, figure
from dials_gmodel.compare.pipeline import Steps
from dials_gmodel.compare.target import Target, model_target, read_model
from dials_gmodel.ice.icefinder import in_ice_ranges
from dials_gmodel.io.columns import column
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.simulate.commands import run_ours
from dials_gmodel.simulate.sweep import simulate_sweep
from validation.damage import of_3k0n


def compare(*arguments, cwd):
    log = run_ours("compare", *arguments, "output.json=out.json", cwd=cwd)
    return log, json.loads((cwd / "out.json").read_text())


def inputs(folder, shared):
    files = [folder / name for name in ("refined.expt", "refined.refl", "turned.pdb")]
    return *files, shared / "merged" / "3k0n.mtz", f"integrate_phil={folder / 'quick.phil'}"


@pytest.fixture(scope="module")
def compared(once, shared):
    def fill(folder):
        recipe = of_3k0n(str(shared / "merged" / "3k0n.mtz"), "round", "smooth")
        simulate_sweep(seeded(recipe, frames=16), folder)
        structure = read_model(shared / "merged" / "3k0n.pdb").xray_structure_simple()
        turned = structure.change_basis(sgtbx.change_of_basis_op("y,z,x")).as_pdb_file()
        (folder / "turned.pdb").write_text(turned.replace("\n", "\r\n"), encoding="utf-8-sig")
        (folder / "quick.phil").write_text(
            "profile.gaussian_rs.sigma_m_algorithm=basic\nprediction.d_min=2.2\n"
        )
        compare(*inputs(folder, shared), cwd=folder)

    return once("compared", fill)


def free_set(path):
    arrays = iotbx.mtz.object(str(path)).as_miller_arrays()
    (flags,) = (array for array in arrays if "free" in array.info().labels[0].lower())
    return dict(zip(flags.map_to_asu().indices(), flags.data(), strict=True))


def test_gmodel_wins_on_ice_with_a_model_in_another_setting(compared, shared):
    result = json.loads((compared / "out.json").read_text())
    assert (result["better"], result["mtz"]) == ("gmodel", str(compared / "compare/gmodel.mtz"))
    work = result["on_rings"]["r_work"]
    assert work["values"]["gmodel"] < 0.2
    assert work["difference"] < -5 * work["uncertainty"]
    assert set(result["beside"]["r_free"]["values"]) == {"stock", "cut", "gmodel"}
    assert (
        result["on_rings"]["completeness"]["cut"]
        < 0.01
        < result["on_rings"]["completeness"]["gmodel"]
    )
    assert result["verdict"].endswith("the ice no longer shows.")
    theirs = free_set(shared / "merged" / "3k0n.mtz")
    free = (
        min(set(theirs.values()), key=list(theirs.values()).count)
        if len(set(theirs.values())) == 2
        else 0
    )
    for way in ("stock", "cut", "gmodel"):
        ours = free_set(compared / "compare" / f"{way}.mtz")
        assert all((ours[hkl] == 0) == (theirs[hkl] == free) for hkl in ours.keys() & theirs.keys())
    assert result["verdict"] in (compared / "compare/compare.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_spoiled_result_loses_and_only_what_follows_it_is_run_again(compared, shared, tmp_path):
    shutil.copytree(compared / "compare", tmp_path / "compare")
    table = read_reflections(str(path := tmp_path / "compare/gmodel_1.refl"))
    factor = np.where(in_ice_ranges(1 / column(table, "d")), 0.2, 1)
    factor *= np.random.default_rng(SEED).lognormal(0, 0.4, len(table))
    for kind in ("sum", "prf"):
        table[f"intensity.{kind}.value"] *= flex.double(factor)
    table.as_file(str(path))
    log, result = compare(*inputs(compared, shared), cwd=tmp_path)
    assert log.count("_1: done before") == 2
    assert (result["better"], result["verdict"][:15]) == ("stock", "Stock is better")
    assert result["ice"]["gmodel"]["verdict"].startswith("Too much was subtracted")


@pytest.mark.slow
def test_without_a_free_set_there_is_only_r(compared, shared, tmp_path):
    shutil.copytree(compared / "compare", tmp_path / "compare")
    *files, _, option = inputs(compared, shared)
    log, result = compare(*files, option, cwd=tmp_path)
    assert (result["overall"]["r_free"], result["overall"]["r_work"]) == (None, None)
    assert result["on_rings"]["r"]["difference"] < 0
    page = (tmp_path / "compare/compare.html").read_text(encoding="utf-8")
    assert "this is not cross-validated" in page
    assert "R_free" not in result["verdict"]
    assert "\nR_meas " in log
    for way in ("stock", "gmodel"):
        assert "error model is corrected" in (tmp_path / f"compare/scale_{way}.log").read_text()


@pytest.mark.slow
def test_two_sweeps_at_two_wavelengths(compared, shared, tmp_path):
    shutil.copytree(compared / "compare", tmp_path / "compare")
    experiments, table = tables.read_sweeps([tmp_path / "compare/stock_1"] * 2)
    experiments[1].beam.set_wavelength(experiments[0].beam.get_wavelength() + 0.0003)
    experiments.as_file(str(tmp_path / "compare/common.expt"))
    for way in pipeline.WAYS:
        table.select(table["d"] > 3).as_file(str(tmp_path / f"compare/{way}.refl"))
    pipeline.scale_and_merge(Steps(tmp_path / "compare"), 1, 3.0)
    assert iotbx.mtz.object(str(tmp_path / "compare/gmodel_merged.mtz")).has_column("F")


@pytest.mark.slow
def test_integrated_files_without_a_model(tiny, tmp_path):
    (tmp_path / "quick.phil").write_text("integration.profile.fitting=False\n")
    files = tiny / "gmodel.expt", tiny / "gmodel.refl", "integrate_phil=quick.phil"
    log, result = compare(*files, cwd=tmp_path)
    assert "symmetry: done" in log
    assert result["better"] == "gmodel"


def test_bad_input(tiny, shared, tmp_path):
    sweep = tiny / "refined.expt", tiny / "refined.refl"
    message = refusal("compare", *sweep, shared / "merged" / "3k0n.pdb", cwd=tmp_path)
    assert "another crystal" in message
    assert "\n" not in message
    assert "with its .refl" in refusal("compare", sweep[0], cwd=tmp_path)
    assert "is for refine=True" in refusal("compare", *sweep, "restraints=a.cif", cwd=tmp_path)
    assert not list(tmp_path.iterdir())
    (tmp_path / "bad.phil").write_text("integration.background.glm.min_pixels=-1\n")
    message = refusal("compare", *sweep, "integrate_phil=bad.phil", cwd=tmp_path)
    assert "The step integrate_gmodel_1 failed" in message
    assert (tmp_path / message.split("Its log is ")[1]).exists()


def test_too_little_to_compare(cysteine, tmp_path):
    _, result = compare(cysteine / "refined.expt", cysteine / "refined.refl", cwd=tmp_path)
    assert (result["better"], result["mtz"]) == ("neither", None)
    assert "too little to compare" in result["verdict"]


def test_an_indexing_ambiguity_is_resolved_and_another_crystal_refused(shared, rng):
    arrays = iotbx.mtz.object(str(shared / "merged" / "3k0n.mtz")).as_miller_arrays()
    lattice = (
        arrays[0]
        .crystal_symmetry()
        .customized_copy(
            unit_cell=(70, 70, 90, 90, 90, 120), space_group_info=sgtbx.space_group_info("P3")
        )
        .build_miller_set(False, 3.0)
    )
    true, other = (
        lattice.array(flex.double(rng.exponential(size=lattice.size()))) for _ in range(2)
    )
    target = Target("model", lattice.crystal_symmetry(), true)
    for law in ("h,k,l", "-h,-k,l", "k,h,-l", "-k,-h,-l"):
        data = true.change_basis(law).map_to_asu()
        ours, theirs = target.in_setting(data, target.best_operator(data)).common_sets(true)
        assert ours.size() == true.size()
        assert ours.data().all_approx_equal(theirs.data())
    with pytest.raises(ValueError, match="another crystal"):
        target.best_operator(other)
    assert model_target(shared / "merged" / "3k0n.pdb").intensities.size() > 1000


def test_the_uncertainty_of_a_difference_is_its_standard_error(rng):
    values = {"stock": rng.normal(size=4000)}
    values["gmodel"] = values["stock"] + rng.normal(0, 0.3, 4000)
    found = figure(lambda way, rows: values[way][rows].mean(), list(values), np.arange(4000))
    assert found.uncertainty == pytest.approx(0.3 / 4000**0.5, rel=4 / 78**0.5)


@pytest.mark.parametrize(
    ("noise", "unevenness", "better"),
    [(0.100, 0.0, "neither"), (0.09, 0.0, "gmodel"), (0.09, 0.05, "stock"), (0.3, -0.05, "stock")],
)
def test_a_bias_decides_unless_the_noise_is_far_worse(noise, unevenness, better):
    figures = {
        name: Figure({"stock": 0.1, "gmodel": value}, value - 0.1, 0.001, 1000)
        for name, value in (("noise", noise), ("unevenness", 0.1 + unevenness))
    }
    decision = decide(figures, False, False)
    assert decision.better == better
    assert "no longer" not in decision.sentence

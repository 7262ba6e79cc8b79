import numpy as np
import pytest
from dials.array_family import flex
from shoebox_maker import MASK, X, as_table, draw
from support import QUICK, copy_refined, refusal

from dials_gmodel.fit.boxes import BACKGROUND_USED, FOREGROUND, VALID
from dials_gmodel.io.columns import column
from dials_gmodel.plugin.glm import GLMExtension
from dials_gmodel.simulate.commands import integrate
from validation.agreement import in_common, shifts, summed
from validation.real_recipes import CYSTEINE_OPTIONS

GLM = "background.algorithm=glm"


def against_stock(folder, model, *options):
    options = (f"glm.model.algorithm={model}", "nproc=1", *options)
    integrate(folder, "stock", "background.algorithm=stock_glm", *options)
    assert "glm from dials_gmodel" in integrate(folder, "ours", GLM, *options)
    stock = summed(folder / "stock.refl")
    stock = stock.select(~stock.get_flags(stock.flags.failed_during_background_modelling))
    a, b = in_common(stock, summed(folder / "ours.refl"))
    assert len(a) == len(stock) > 100
    return np.mean(np.abs(shifts(a, b)) < 0.05)


@pytest.mark.parametrize(
    ("model", "share"), [("constant3d", 0.99), ("constant2d", 0.99), ("loglinear2d", 0.95)]
)
def test_agrees_with_stock_on_insulin(insulin, tmp_path, model, share):
    sample = ("integrate_all_reflections=False", "maximum_sample_size=400", "random_seed=1") * (
        model == "loglinear2d"
    )
    assert against_stock(copy_refined(insulin, tmp_path), model, *QUICK, *sample) >= share


@pytest.mark.parametrize("model", ["constant3d", "constant2d"])
def test_agrees_with_stock_on_cysteine(cysteine, tmp_path, model):
    assert against_stock(copy_refined(cysteine, tmp_path), model, *CYSTEINE_OPTIONS) >= 0.99


def test_loglinear3d_works_on_insulin(insulin, tmp_path):
    integrate(
        copy_refined(insulin, tmp_path), "ours", GLM, "glm.model.algorithm=loglinear3d", *QUICK[::2]
    )
    stock, ours = in_common(summed(insulin / "stock.refl"), summed(tmp_path / "ours.refl"))
    assert len(ours) == len(summed(insulin / "stock.refl"))
    ratio = column(ours, "background.sum.value") / column(stock, "background.sum.value")
    assert np.median(ratio) == pytest.approx(1, abs=0.01)


def test_the_table_gets_what_dials_expects(rng):
    table = as_table(draw(rng, 7, 3))
    assert GLMExtension(None, None).compute_background(table).all_eq(True)
    assert list(table["background.mean"]) == pytest.approx([7] * 3, rel=0.05)
    assert list(table["shoebox"].count_mask_values(BACKGROUND_USED)) == [(MASK & 2 > 0).sum()] * 3


def test_a_failed_fit_is_not_summed(rng):
    table = as_table(draw(rng, 7, 1), np.where(X < 99, VALID | FOREGROUND, 0))
    assert GLMExtension(None, None).compute_background(table).all_eq(False)
    table.compute_summed_intensity()
    assert table.get_flags(table.flags.dont_integrate)[0]
    assert not table.get_flags(table.flags.integrated_sum)[0]


@pytest.mark.parametrize("name", ["glm", "gmodel"])
def test_failures_are_counted_and_never_written_as_integrated(work, tiny, name):
    options = f"{name}.min_pixels=600", f"gmodel.model={tiny / 'background.pickle'}"
    log = integrate(
        work,
        "out",
        f"background.algorithm={name}",
        "output_unintegrated_reflections=True",
        "-v",
        *options,
        *QUICK,
    )
    table = flex.reflection_table.from_file(str(work / "out.refl"))
    failed = table.get_flags(table.flags.failed_during_background_modelling)
    assert 50 < failed.count(True) < len(table)
    assert int(log.split("not integrated:")[1].split()[0]) == failed.count(True)
    assert flex.min(summed(work / "out.refl")["background.sum.value"]) > 0


def test_an_impossible_tuning_constant_is_refused(work):
    options = GLM, "glm.robust.tuning_constant=0", *QUICK
    assert "tuning_constant" in refusal(
        "integrate", "refined.expt", "refined.refl", *options, cwd=work
    )

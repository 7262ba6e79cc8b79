import fcntl
import os
import time

import numpy as np
import pytest
from hypothesis import Phase, settings
from support import COARSE, GMODEL, QUICK, SEED, SHARED_DATA, SMALL, TINY, copy_refined

from dials_gmodel.simulate.commands import integrate, run_dials, run_ours
from dials_gmodel.simulate.sweep import Simulation, simulate_sweep
from validation import real_recipes, warm_start

settings.register_profile(  # shrinking a failure of the fit would take minutes
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--forbid-skips", action="store_true", help="count a skip as a failure")
    parser.addoption("--cold", action="store_true", help="start each command in a new Python")
    parser.addoption("--seed", type=int, default=0, help="of all simulated sweeps and data")


def pytest_configure(config):
    """Note when the tests began. Code that was compiled before is that of the set-up."""
    config.addinivalue_line("markers", "slow: CI leaves it out, and runs another of its subject")
    os.environ.setdefault("TESTS_BEGAN", str(time.time()))
    if not config.getoption("--cold"):
        warm_start.use()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--forbid-skips"):
        report.outcome, report.longrepr = "failed", f"Skipping is forbidden: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def seed():
    return SEED


@pytest.fixture
def rng(seed):
    return np.random.default_rng(seed)


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """Fill a folder once for all test processes. Tests must not change what is in it."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def make(name, fill):
        folder = base / name
        folder.mkdir(exist_ok=True)
        with open(base / f"{name}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "ready").exists():
                fill(folder)
                (folder / "ready").touch()
        return folder

    return make


@pytest.fixture(scope="session")
def shared():
    if not SHARED_DATA.is_dir():
        pytest.skip(f"the real data are not in {SHARED_DATA}")
    return SHARED_DATA


@pytest.fixture(scope="session")
def insulin(once, shared):
    """Real images, integrated by stock glm (stock.refl)."""
    return once("insulin", lambda folder: real_recipes.process_insulin(shared, folder))


@pytest.fixture(scope="session")
def cysteine(once, shared):
    """Four real sweeps, integrated by stock glm (stock.refl)."""
    return once("cysteine", lambda folder: real_recipes.process_cysteine(shared, folder))


@pytest.fixture(scope="session")
def tiny(once):
    """The TINY sweep with background.pickle, and the result of using it (gmodel.refl)."""

    def fill(folder):
        simulate_sweep(TINY, folder)
        run_ours("model_background", "refined.expt", "refined.refl", cwd=folder)
        integrate(folder, "gmodel", GMODEL, "gmodel.model=background.pickle", *QUICK)

    return once("tiny", fill)


@pytest.fixture(scope="session")
def tiny_truth():
    return Simulation(TINY)


@pytest.fixture(scope="session")
def one_step(once, tiny):
    """The TINY sweep integrated in one step, in one process (gmodel.refl)."""
    return once("one_step", lambda f: integrate(copy_refined(tiny, f), "gmodel", GMODEL, *QUICK))


@pytest.fixture
def work(tiny, tmp_path):
    """A folder of the test's own, with the refined files of the TINY sweep."""
    return copy_refined(tiny, tmp_path)


@pytest.fixture(scope="session")
def growing(once):
    """The SMALL sweep, with growing ice, integrated in full (glm.refl and gmodel.refl)."""

    def fill(folder):
        simulate_sweep(SMALL, folder)
        integrate(folder, "glm", "background.algorithm=stock_glm")
        integrate(folder, "gmodel", GMODEL)

    return once("growing", fill)


@pytest.fixture(scope="session")
def imported(once, shared):
    """Import real images by a pattern; return the path of imported.expt."""

    def load(pattern, *options):
        name = "".join(filter(str.isalnum, pattern + "".join(options)))
        images = sorted(shared.glob(pattern))
        return once(name, lambda f: run_dials("import", *images, *options, cwd=f)) / "imported.expt"

    return load


@pytest.fixture(scope="session")
def coarse(once):
    """The COARSE sweep, with grainy ice, integrated in one step with -v (ours.refl)."""

    def fill(folder):
        simulate_sweep(COARSE, folder)
        integrate(folder, "ours", GMODEL, *QUICK[1:], "-v")

    return once("coarse", fill)

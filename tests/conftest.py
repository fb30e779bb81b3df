import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsde
from tests.support import QUICK, double_well, paper_model

os.environ.setdefault("MPLBACKEND", "agg")
if jax.__version_info__ < (0, 11):  # the suite is mostly compilation, which this halves; later releases lack the flag
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Shared by the workers and the commands that they start, and kept out of the user's own cache."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def well():
    return jaxsde.simulate(double_well, 1.0, 1.0, dt=0.05, steps=1600, substeps=50, seed=1)[:, 0]


@pytest.fixture(scope="session")
def plane():
    """A rotating linear flow in two dimensions, with correlated noise."""
    flow, sigma = np.array([[-1.0, 1.5], [-1.5, -1.0]]), np.array([[1.0, 0.0], [0.3, 0.5]])
    return jaxsde.simulate(lambda x: flow @ x, sigma, [0.0, 0.0], dt=0.05, steps=2000, seed=2)


@pytest.fixture(scope="session")
def default_fit(well):
    return jaxsde.fit(well, dt=0.05, progress=False)


@pytest.fixture(scope="session")
def plane_fit(plane):
    import pandas as pd

    return jaxsde.fit(pd.DataFrame(plane, columns=["u", "v"]), dt=0.05, **QUICK)


@pytest.fixture(scope="session")
def horseshoe_fit(well):
    return jaxsde.fit(well, dt=0.05, model=paper_model(jaxsde.priors.Horseshoe()), progress=False)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("JAXSDE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real series are not distributed with the project; set JAXSDE_DATA to their folder")
    return folder

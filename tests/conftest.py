import gc
import os
from pathlib import Path

# Each worker has one core, on which BLAS's idle threads would only spin. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest

import jaxsde
from tests import fits
from tests.support import paper_model


def pytest_configure():
    """The tests compile many programs and run each briefly, so quick compilation is worth slower code."""
    flags = [
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    if jax.__version_info__ < (0, 11):  # later releases lack the flag
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 20, 100)  # tracing makes millions of objects, and next to no garbage in cycles


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Shared by the workers and the commands that they start, and kept out of the user's own cache."""
    base = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        base = base.parent
    folder = str(base / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def well():
    return fits.well_path()


@pytest.fixture(scope="session")
def plane():
    return fits.plane_path()


@pytest.fixture(scope="session")
def default_fit(well):
    return jaxsde.fit(well, dt=0.05, progress=False)


@pytest.fixture(scope="session")
def horseshoe_fit(well):
    return jaxsde.fit(well, dt=0.05, model=paper_model(jaxsde.priors.Horseshoe()), progress=False)


@pytest.fixture(scope="session")
def plane_fit():
    return fits.stored("plane")


@pytest.fixture(params=["stored", pytest.param("fresh", marks=pytest.mark.study)])
def fit_of(request):
    """A function from the name of a recipe in `tests.fits` to its fit."""
    return getattr(fits, request.param)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("JAXSDE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real series are not distributed with the project; set JAXSDE_DATA to their folder")
    return folder

"""Settings and shared fixtures. JAX is imported only inside functions, since xdist's controller has no use for it."""

import gc
import os
import sys
from importlib import metadata
from pathlib import Path

import pytest

# The README's command leaves it to the first import to compile a library, which must then not be done again.
sys.dont_write_bytecode = False
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# The tests compile many programs and run most of them briefly, so quick compilation is worth slower code.
XLA_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if metadata.version("jaxlib").startswith("0.10."):  # later releases lack this flag
    XLA_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", XLA_FLAGS)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core, on which idle threads would only spin
os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(100_000, 20, 100)  # tracing makes millions of objects, and next to no garbage in cycles


@pytest.fixture(scope="session", autouse=True)
def compilation(tmp_path_factory):
    """Share compiled code between the workers and the commands that they start, and keep it out of the user's cache.

    A folder in JAX_COMPILATION_CACHE_DIR shares it between runs too.
    """
    import jax

    from tests.support import optimise_the_long_loops

    base = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        base = base.parent
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(base / "compiled"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    optimise_the_long_loops()


@pytest.fixture(scope="session", autouse=True)
def few_paths_in_a_plot_of_a_forecast():
    """They would be most of the time of a report."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxsde._plots.record._NUM_FORECAST_PATHS", 40)
        yield


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def fits():
    from tests import fits

    return fits


@pytest.fixture(scope="session")
def well(fits):
    return fits.well_path()


@pytest.fixture(scope="session")
def plane(fits):
    return fits.plane_path()


@pytest.fixture(scope="session")
def default_fit(fits):
    return fits.default_fit_of_the_well()


@pytest.fixture(scope="session")
def horseshoe_fit(fits):
    return fits.horseshoe_fit_of_the_well()


@pytest.fixture(scope="session")
def plane_fit(fits):
    return fits.stored("plane")


@pytest.fixture(params=["stored", pytest.param("fresh", marks=pytest.mark.study)])
def fit_of(fits, request):
    """A function from the name of a recipe in `tests.fits` to its fit."""
    return getattr(fits, request.param)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("JAXSDE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real series are not distributed with the project; set JAXSDE_DATA to their folder")
    return folder

import gc
import os
from pathlib import Path

import jax
import pytest

from cmax_jax._arrays.fuse.kernel import unavailable
from cmax_jax._experiments.sharded import hasty_options

# Two devices, so that the command line's sharding is tested on any machine.
jax.config.update("jax_num_cpu_devices", 2)

# Nearly all of the suite's time is compiling, so it is done hastily unless a test asks for
# `graphs.OPTIMIZED`. Child processes compile as usual.
_flags = os.environ.get("XLA_FLAGS", "")
os.environ["XLA_FLAGS"] = " ".join(
    [_flags, *(f"--{k}={str(v).lower()}" for k, v in hasty_options().items())]
)
jax.devices()
os.environ["XLA_FLAGS"] = _flags

gc.set_threshold(200_000)  # tracing makes millions of objects, and frees almost none

SHARED_DATA = Path(os.environ.get("CMAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("kernels") and (reason := unavailable()):
        pytest.skip(reason)


@pytest.fixture(scope="session", autouse=True)
def _private_compilation_cache(tmp_path_factory):
    """Keeps the command line, here and in child processes, out of the user's own cache."""
    folder = str(tmp_path_factory.mktemp("compiled"))
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder


@pytest.fixture
def outside_data():
    """Benchmark files that may not be redistributed."""
    if not SHARED_DATA.is_dir():
        pytest.skip("set CMAX_TEST_DATA to a folder with movingai/ and icy_trials.npz")
    return SHARED_DATA


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def cmax_command(capsys):
    """Runs `cmax` in this process, and returns its exit code, output and error text."""
    from cmax_jax._cli.main import main

    def run(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run

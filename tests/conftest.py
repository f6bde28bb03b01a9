import gc
import os
import tempfile
from pathlib import Path

import jax
import jaxlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Most of the tests' time is compilation, and on JAX 0.10 these options halve it. Later versions
# lack one of them. Set XLA_FLAGS, even to nothing, to compile as users do.
if jaxlib.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_cpu_parallel_codegen_split_count=1",
    )
# Collections over JAX's many long-lived objects would slow tracing.
gc.set_threshold(50_000)

# Workers and subprocesses inherit this folder, so each grid is optimised once per run
# and the user's own cache is left alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxswing-tests-", ignore_cleanup_errors=True)
    os.environ["JAXSWING_CACHE"] = _cache.name


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each program maps memory, and the compiler crashes at Linux's usual limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()

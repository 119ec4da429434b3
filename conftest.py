import os
import sys
from importlib.metadata import version

import pytest

# Optimising the tests' thousands of tiny programs would take most of their time. Set XLA_FLAGS,
# even to nothing, to compile them as users do; tests/engine/test_optimised.py always does.
_FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def x64():
    """64-bit floats for tests of the JAX layer. Table-level functions must not need this."""
    import jax

    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")

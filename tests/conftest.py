import json
import os
import signal

import interface
import jax
import pytest

from jaxgate import _compiler, cli
from jaxgate.cli.cache import keep_compiled_code

signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
os.environ["MPLBACKEND"] = "agg"
os.environ["JAX_PLATFORMS"] = "cpu"
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="session")
def _shared_compiled_code(tmp_path_factory):
    """Workers share what they compile, and the commands that tests launch stay out of the home folder."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["JAXGATE_CACHE"] = str(folder)
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        keep_compiled_code()


@pytest.fixture(autouse=True)
def _quick_compilation(request, monkeypatch):
    """Quick tests spend their time compiling, so only the engine is optimised. Some optimise all."""
    is_optimised = any(request.node.get_closest_marker(name) for name in ("deep", "optimised"))
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
    monkeypatch.setitem(_compiler._ENGINE, "xla_backend_optimization_level", 2)  # noqa: SLF001
    monkeypatch.setitem(_compiler._ENGINE, "xla_llvm_disable_expensive_passes", False)  # noqa: SLF001


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ask(capsys):
    def run(line):
        status, output = cli.run([*line.split(), "--json"]), capsys.readouterr()
        assert status == 0, output.err
        answer = json.loads(output.out, parse_constant=pytest.fail)
        assert set(interface.released()["json"].get(line, ())) <= interface.json_keys(answer)
        return answer

    return run

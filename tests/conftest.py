import contextlib
import gc
import json
import os
import pathlib
import signal
import subprocess
import sys

import interface
import jax
import pytest

import jaxgate
from jaxgate import cli
from jaxgate.cli.cache import keep_compiled_code
from jaxgate.engine import plan
from jaxgate.engine.loop import pool
from jaxgate.tracing import compiler, devices

signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("JAX_PLATFORMS", "cpu")
jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
# The workers, and the commands that they launch, share one accelerator.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects that live on, and the collector would look at them again and again.
gc.set_threshold(200_000, 20, 100)

_MOST_MAPS = 30_000
_UNOPTIMISED = "JAX_DISABLE_MOST_OPTIMIZATIONS"
_QUICK_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_opt_preset=FAST_COMPILE "
    "--xla_cpu_parallel_codegen_split_count=1"
)


def pytest_addoption(parser):
    parser.addoption(
        "--as-accelerator", action="store_true", help="take every branch for an accelerator, on the CPU"
    )
    parser.addoption(
        "--part",
        choices=("first", "rest", "all"),
        help="of the quick tests: by default the first check, or all that a path or -k names",
    )


def pytest_collection_modifyitems(config, items):
    """The first check is the first case of each test that is marked `first`."""
    is_chosen_by_hand = config.args_source == config.ArgsSource.ARGS or config.option.keyword
    is_quick = config.option.markexpr == "not deep"
    part = config.getoption("--part") or ("first" if is_quick and not is_chosen_by_hand else "all")
    if part == "all":
        return
    first_cases = {}
    for item in items:
        if item.get_closest_marker("first") and not item.get_closest_marker("deep"):
            first_cases.setdefault(item.function, item)
    first_check = set(first_cases.values())
    is_wanted = part == "first"
    config.hook.pytest_deselected(items=[item for item in items if (item in first_check) != is_wanted])
    items[:] = [item for item in items if (item in first_check) == is_wanted]


def _take_the_accelerators_branches():
    jax.lax.platform_dependent = lambda *arguments, default, **_: default(*arguments)
    devices._HOST_PLATFORMS = ()  # noqa: SLF001
    # A CPU would take minutes over each round of half a million lanes.
    shaped = plan.accelerator_plan()._replace(pools=(4096,), chunk=2**15)
    sized_for = plan.accelerator_plan
    plan.accelerator_plan = lambda memory=2**33: shaped if memory == 2**33 else sized_for(memory)


def pytest_configure(config):
    if config.getoption("--as-accelerator"):
        _take_the_accelerators_branches()
    _compile_quickly(config)


@pytest.fixture(autouse=True)
def _on_an_accelerator(request):
    """There, a test marked `cpu` is skipped, and one marked `reported` asks for its checks."""
    is_accelerator = devices.is_accelerator(devices.default_platform())
    if is_accelerator and request.node.get_closest_marker("cpu"):
        pytest.skip("It is about the CPU's own way.")
    is_asked = is_accelerator and request.node.get_closest_marker("reported")
    with jaxgate.checks_on_every_device() if is_asked else contextlib.nullcontext():
        yield


def _compile_quickly(config):
    """Quick tests spend their time compiling, so they and the processes that they start do not optimise."""
    if config.option.markexpr != "not deep" or _UNOPTIMISED in os.environ:
        return
    os.environ[_UNOPTIMISED] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    # XLA aborts at a flag that it does not know.
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    if (
        subprocess.run(probe, env=os.environ | {"XLA_FLAGS": _QUICK_FLAGS}, capture_output=True).returncode
        == 0
    ):
        os.environ["XLA_FLAGS"] = _QUICK_FLAGS


@pytest.fixture(autouse=True, scope="session")
def _shared_compiled_code(tmp_path_factory):
    """Workers share what they compile, and the commands that tests launch stay out of the home folder."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["JAXGATE_CACHE"] = str(folder)
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        keep_compiled_code()


@pytest.fixture(autouse=True)
def _compilation(request, monkeypatch):
    """Gives a test that is marked `optimised` the compiler's optimisation back."""
    if not (_UNOPTIMISED in os.environ and request.node.get_closest_marker("optimised")):
        yield
        return
    jax.config.update("jax_disable_most_optimizations", False)
    monkeypatch.setitem(compiler._ENGINE, "xla_cpu_use_fusion_emitters", True)  # noqa: SLF001
    monkeypatch.setitem(compiler._ENGINE, "xla_cpu_opt_preset", "CPU_OPT_PRESET_DEFAULT")  # noqa: SLF001
    pool.programs.clear()
    yield
    pool.programs.clear()
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each compiled program holds memory maps, and Linux aborts a process that needs more than 65,530."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
        pool.programs.clear()
        gc.collect()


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

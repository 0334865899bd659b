"""What was released keeps working, and the annotations are true."""

import os
import subprocess
import sys
from pathlib import Path

import interface
import pytest

import jaxgate as jg
from jaxgate import cli


def test_every_released_name_and_signature_is_kept():
    present = interface.python_interface()
    assert not interface.released()["python"].keys() - present.keys()
    for name, before in interface.released()["python"].items():
        if before is not None:
            now, positional = present[name], [one for one in before if not one.startswith("*")]
            assert now[: len(positional)] == positional, name
            assert set(before) <= set(now), name
            assert all("=" in one for one in set(now) - set(before)), name


def test_every_released_flag_is_kept():
    present = interface.flags(cli.jaxgate)
    for flag, (required, *kind) in interface.released()["flags"].items():
        assert (present[flag][0] <= required, present[flag][1:]) == (True, kind), flag


def test_editors_see_the_names_that_are_loaded_late():
    source = Path(jg.__file__).read_text()
    declared = source[: source.index("_HOMES")]
    assert [name for name in jg.__all__ if name not in declared or name not in dir(jg)] == []


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="the import hook of jaxtyping 0.3 fails there")
def test_shapes_hold_at_run_time():
    """Some tests run again, with every annotation of the source checked at each call."""
    chosen = {
        "engine/test_ways.py": "test_every_way_is_exact[few clocks-1-2-2]",
        "theory/test_many_state.py": "test_general_equations_reproduce_the_paper",
        "theory/test_reaction.py": "test_distribution_into_the_deep_tail",
        "theory/test_landscapes.py": "test_every_start_at_once[1-two states]",
        "laws/test_laws.py": "test_censored_samples_bound_the_transform",
    }
    tests = [f"{Path(__file__).parent / file}::{name}" for file, name in chosen.items()]
    checker = "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"
    Path("test_planted.py").write_text(
        "import numpy as np, pytest\nfrom jaxgate.results.summary import Moments\n"
        "def test_a_wrong_shape_is_caught():\n    with pytest.raises(TypeError):\n"
        "        Moments.of(np.ones((2, 2)))"
    )
    tests.append("test_planted.py")
    settings = f"--config-file={Path(__file__).parents[1] / 'pyproject.toml'}"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        settings,
        f"--jaxtyping-packages=jaxgate,{checker}",
        *tests,
    ]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTEST_ADDOPTS": ""})
    assert f"{len(tests)} passed" in result.stdout, result.stdout[-4000:]

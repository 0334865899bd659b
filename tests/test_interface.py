"""What was released keeps working, and the annotations are true."""

import dataclasses
import doctest
import enum
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import interface
import jax
import numpy as np
import pytest

import jaxgate as jg
from jaxgate import cli


@pytest.mark.first
def test_every_released_name_and_signature_is_kept():
    present = interface.python_interface()
    assert not interface.released()["python"].keys() - present.keys()
    for name, before in interface.released()["python"].items():
        if before is not None:
            positional = [one for one in before if not one.startswith("*")]
            # An argument that was required may have gained a default.
            now = [one.split("=")[0] if one.split("=")[0] in before else one for one in present[name]]
            assert now[: len(positional)] == positional, name
            assert set(before) <= set(now), name
            assert all("=" in one for one in set(now) - set(before)), name


def test_a_run_is_made_from_a_record_by_keyword():
    run = jg.simulate(jg.Walk(jg.ring(4), 2, 0), None, 100)
    for copy in (jg.Run(record=run.record), jg.Run(run.record), dataclasses.replace(run, record=run.record)):
        assert copy.mean() == run.mean()
    with pytest.raises(jg.InputError, match="record"):
        jg.Run(record=run.times)


@pytest.mark.first
def test_every_released_flag_is_kept():
    present = interface.flags(cli.jaxgate)
    for flag, (required, *kind) in interface.released()["flags"].items():
        assert (present[flag][0] <= required, present[flag][1:]) == (True, kind), flag


def public_objects():
    for name in jg.__all__:
        found = getattr(jg, name)
        if callable(found) and not (inspect.isclass(found) and issubclass(found, BaseException | enum.Enum)):
            yield name, found
            members = vars(found) if inspect.isclass(found) else ()
            yield from ((f"{name}.{key}", getattr(found, key)) for key in members if key[0] != "_")
    yield from ((f"plots.{name}", getattr(jg.plots, name)) for name in jg.plots.__all__)


@pytest.mark.first
def test_every_public_name_has_a_docstring_that_names_each_argument():
    lacking = []
    for name, found in public_objects():
        if not (callable(found) or isinstance(found, property)):
            continue
        text = inspect.getdoc(found) or ""
        arguments = inspect.signature(found).parameters if callable(found) else ()
        wanted = [one for one in arguments if one != "self" and one[0] != "_"]
        if not text or not set(wanted) <= set(re.findall(r"\w+", text)):
            lacking.append(name)
    assert lacking == []
    assert len(str(inspect.signature(jg.fit))) < 1000


@pytest.mark.first
def test_every_public_name_has_an_example_and_every_function_says_what_it_returns():
    names = {name: getattr(jg, name) for name in jg.__all__ if name != "__version__"}
    names |= {f"plots.{name}": getattr(jg.plots, name) for name in jg.plots.__all__}
    assert [name for name, found in names.items() if "Examples:" not in found.__doc__] == []
    functions = {name: found for name, found in names.items() if not inspect.isclass(found)}
    assert [name for name, found in functions.items() if "Returns:" not in found.__doc__] == []


def test_the_examples_in_docstrings_run_in_float32():
    runner = doctest.DocTestRunner()
    with jax.enable_x64(False):
        for name, found in (dict(public_objects()) | {one: getattr(jg, one) for one in jg.__all__}).items():
            scope = {**{one: getattr(jg, one) for one in jg.__all__}, "jg": jg, "jax": jax, "np": np}
            runner.run(doctest.DocTestParser().get_doctest(found.__doc__ or "", scope, name, None, 0))
    assert runner.tries > 20
    assert runner.failures == 0


def test_models_show_their_values():
    walk = jg.Walk(jg.ring(5), 2, 0, jg.Gamma(2.5, 7.0))
    assert repr(jg.Gate(0.25, 3.0, "reactive")) == "Gate(alpha=0.25, beta=3.0, initial='reactive')"
    assert "start=2, target=0, waiting=Gamma(shape=2.5, mean=7.0)" in repr(walk)
    assert repr(walk) in repr(jg.solve(walk))
    assert "dwell=Exponential(rate=9.0)" in repr(jg.Passage(excursion=[1.0, 2.0], dwell=jg.Exponential(9.0)))


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="the import hook of jaxtyping 0.3 fails there")
def test_shapes_hold_at_run_time():
    """Some tests run again, with every annotation of the source checked at each call."""
    chosen = {
        "engine/test_schemes.py": "test_every_shape_of_table_is_exact[few clocks-1-2-2]",
        "theory/test_paper.py": "test_general_equations_reproduce_the_paper[case0-ManyStates]",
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

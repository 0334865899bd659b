import itertools
import re
import runpy
import shlex
from pathlib import Path

import click
import jax
import numpy as np
import pytest

import jaxgate as jg
from jaxgate import cli

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {"README.md": ROOT / "README.md"} | {
    str(page.relative_to(DOCS)): page for page in sorted(DOCS.rglob("*.md"))
}
EXAMPLES = sorted((DOCS / "examples").glob("*.py"))


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(), re.M | re.S)


@pytest.mark.first
@pytest.mark.parametrize(
    "name", [name for name in PAGES if blocks(name, "python") and "examples" not in name]
)
def test_python_examples_hold_their_own_assertions(name):
    code = "\n".join(blocks(name, "python"))
    assert "assert " in code
    # As a reader runs them: in float32, and with JAX's own rule for broadcasting.
    with jax.enable_x64("jax_enable_x64" in code), jax.numpy_rank_promotion("allow"):
        exec(compile(code, name, "exec"), {"__name__": __name__})


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_a_worked_example_passes_its_own_checks(script, monkeypatch):
    # deeptime's posterior takes no seed, and makes a generator of its own.
    seeds = itertools.count()

    class Seeded(np.random.RandomState):
        def __init__(self, seed=None):
            super().__init__(next(seeds) if seed is None else seed)

    monkeypatch.setattr(np.random, "RandomState", Seeded)
    assert "assert " in script.read_text()
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        runpy.run_path(str(script), run_name="__main__")
    assert Path(f"{script.stem}.png").exists()


@pytest.mark.first
def test_the_page_of_each_worked_example_shows_its_script():
    assert len(EXAMPLES) == 6
    for script in EXAMPLES:
        _, code = script.read_text().split("\n", 1)
        assert "".join(blocks(f"examples/{script.stem}.md", "python")).split() == code.split(), script.name


def test_the_command_for_a_rate_constant_runs():
    (command,) = blocks("lattices.md", "sh")
    assert cli.run(shlex.split(command)[1:]) == 0


def test_the_tutorials_commands_run():
    (commands,) = blocks("tutorial.md", "sh")
    assert [cli.run(shlex.split(line)[1:]) for line in commands.splitlines()] == [0] * 5


def test_the_commands_for_kinetic_models_run():
    exec("\n".join(blocks("kinetic-models.md", "python")), {})
    commands = [shlex.split(block.replace("\\\n", ""))[1:] for block in blocks("kinetic-models.md", "sh")]
    assert [cli.run(command) for command in commands] == [0, 0]


def test_the_command_for_a_potential_runs():
    distance = np.linalg.norm(np.indices((6, 6, 6)) - 2.5, axis=0)
    np.save("energy.npy", -1 / distance)
    np.save("patch.npy", distance < 1)
    (command,) = blocks("potentials.md", "sh")
    assert cli.run(shlex.split(command.replace("\\\n", ""))[1:]) == 0


@pytest.mark.first
def test_the_example_files_are_read():
    Path("gate.toml").write_text(*blocks("files.md", "toml"))
    Path("nodes.csv").write_text(*blocks("files.md", "text"))
    assert jg.read_gate("gate.toml").states == ("open", "closed", "inactive")
    assert cli.run(["solve", "karate", "--start=33", "--target=0", "--node-table=nodes.csv"]) == 0


@pytest.mark.first
def test_the_reference_has_every_public_name_once():
    listed = re.findall(r"^::: jaxgate\.(\S+)", "".join(page.read_text() for page in PAGES.values()), re.M)
    public = [*jg.__all__, *(f"plots.{name}" for name in jg.plots.__all__)]
    assert sorted(listed) == sorted(set(public) - {"__version__"})


def test_every_flag_says_what_it_means():
    for command in cli.jaxgate.commands.values():
        meanings = {one.name: one.help for one in command.params if isinstance(one, click.Option)}
        assert [name for name, text in meanings.items() if not text or text.startswith("[")] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.first
def test_links_lead_somewhere():
    for page in PAGES.values():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not anchor or anchor in anchors(target), (page.name, file, anchor)


def test_each_command_shows_an_example_that_parses(capsys):
    for name, command in cli.jaxgate.commands.items():
        assert cli.run([name, "--help"]) == 0
        example = shlex.split(capsys.readouterr().out.splitlines()[-1])
        assert example[:2] == ["jaxgate", name]
        command.make_context(name, example[2:])

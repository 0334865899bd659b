import inspect
import operator
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxgate as jg
from jaxgate import cli

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(), re.M | re.S)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_examples_hold_their_own_assertions(name):
    code = "\n".join(blocks(name, "python"))
    assert "assert " in code
    # As a reader runs them: in float32, and with JAX's own rule for broadcasting.
    with jax.enable_x64("jax_enable_x64" in code), jax.numpy_rank_promotion("allow"):
        exec(compile(code, name, "exec"), {"__name__": __name__})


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


def test_the_example_files_are_read():
    Path("gate.toml").write_text(*blocks("files.md", "toml"))
    Path("nodes.csv").write_text(*blocks("files.md", "text"))
    assert jg.read_gate("gate.toml").states == ("open", "closed", "inactive")
    assert cli.run(["solve", "karate", "--start=33", "--target=0", "--node-table=nodes.csv"]) == 0


def test_the_references_name_everything():
    flags = {
        flag
        for command in cli.jaxgate.commands.values()
        for p in command.params
        for flag in p.opts + p.secondary_opts
    }
    assert {flag for flag in flags if flag.startswith("--")} <= set(
        re.findall(r"--[\w-]+", PAGES["commands.md"].read_text())
    )
    assert set(jg.__all__) <= set(re.findall(r"`(\w+)", PAGES["python.md"].read_text()))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES.values():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not anchor or anchor in anchors(target), (page.name, file, anchor)


def test_the_python_reference_names_real_arguments():
    calls = re.findall(r"`((?:\w+\.)?\w+)\(([^`]*)\)`", PAGES["python.md"].read_text())
    public = [(name, text) for name, text in calls if name.split(".")[0] in jg.__all__]
    assert len(public) > 15
    for name, text in public:
        signature = inspect.signature(operator.attrgetter(name)(jg))
        assert set(re.findall(r"(?:^|, )([a-z_]+)", text)) <= set(signature.parameters), name


def test_each_command_shows_an_example_that_parses(capsys):
    for name, command in cli.jaxgate.commands.items():
        assert cli.run([name, "--help"]) == 0
        example = shlex.split(capsys.readouterr().out.splitlines()[-1])
        assert example[:2] == ["jaxgate", name]
        command.make_context(name, example[2:])

"""From parsed flags to a running command. JAX is first imported here."""

import dataclasses
import importlib
import itertools
import os
import warnings
from collections.abc import Mapping
from typing import TypeVar, get_origin, get_type_hints

import click
import jax

from ..base.errors import AccuracyWarning, Argument, InputError
from ..files.source import reserving
from ..files.writing import RESUME_SUFFIX, check_writable
from ..tracing.devices import within_memory
from .cache import keep_compiled_code, mended
from .output import Report

Record = TypeVar("Record")
_OUTPUTS = ("out", "by_node", "by_edge", "plot")


def start(context: click.Context) -> int | None:
    """The module of the command's name has `run(report, options)`, whose `options` hold the flags."""
    cache = None
    if context.obj:
        cache = keep_compiled_code()
        _choose_platforms(context.params.get("device"))
    module = importlib.import_module(f".{context.command.name}", __package__)
    given = context.params
    flags = {
        flag for parameter in context.command.params for flag in parameter.opts + parameter.secondary_opts
    }

    def spell(argument: Argument) -> str:
        return argument.flag() if argument.flag().split()[0] in flags else argument.name

    try:
        if given.get("plot") is not None:
            check_writable(given["plot"], (".png", ".svg", ".pdf", ".jpg"))
        report = Report(given["as_json"], given.get("plot"))
        with (
            jax.enable_x64(True),
            warnings.catch_warnings(action="always", category=AccuracyWarning),
            reserving(_outputs(given)),
            within_memory("Use fewer walkers, times or points, or a smaller network."),
        ):

            def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
                if not mended(cache, str(message)):
                    report.warn(message, category)

            warnings.showwarning = show
            status: int | None = module.run(report, _filled(get_type_hints(module.run)["options"], given))
        report.close()
    except InputError as error:
        raise InputError(error.spelled(spell)) from None
    return status


def _filled(record: type[Record], given: Mapping[str, object], prefix: str = "") -> Record:
    """Each field is the flag of its name, or a record of its own. A flag that a command lacks is None."""
    fields = {
        name: _filled(
            kind, given, ("network_" if name == "network_spelling" and "network_sheet" in given else "")
        )
        if dataclasses.is_dataclass(kind := get_origin(hint) or hint) and isinstance(kind, type)
        else given.get(prefix + name)
        for name, hint in get_type_hints(record).items()
    }
    return record(**fields)


def _outputs(given: Mapping[str, object]) -> list[tuple[Argument, str]]:
    """Every file that the command may write, with the flag that names it."""
    outputs = [(Argument(name), str(given[name])) for name in _OUTPUTS if given.get(name) is not None]
    for (one, path), (other, other_path) in itertools.combinations(outputs, 2):
        if os.path.realpath(path) == os.path.realpath(other_path):
            raise InputError(one, " and ", other, " name the same file.")
    if given.get("out") is not None:
        outputs.append((Argument("out"), f"{given['out']}{RESUME_SUFFIX}"))
    return outputs


def _choose_platforms(device: str | None) -> None:
    """The theory, too, stays off an accelerator that was not asked for, and it always needs the CPU."""
    asked = jax.config.jax_platforms  # type: ignore[attr-defined]
    if device == "cpu" or (asked and "cpu" not in asked.split(",")):
        jax.config.update("jax_platforms", "cpu" if device == "cpu" else f"{asked},cpu")

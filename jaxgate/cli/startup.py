"""From parsed flags to a running command. JAX is first imported here."""

import dataclasses
import hashlib
import importlib
import os
import platform
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar, get_origin, get_type_hints

import click
import jax

from .._errors import AccuracyWarning, Argument, InputError
from ..files.writing import check_writable
from .output import Report

Record = TypeVar("Record")


def start(context: click.Context) -> int | None:
    """The module of the command's name has its `Options`, and `run(report, options)`."""
    if context.obj:
        _keep_compiled_code()
    module, given = importlib.import_module(f".{context.command.name}", __package__), context.params
    flags = {
        flag for parameter in context.command.params for flag in parameter.opts + parameter.secondary_opts
    }

    def spell(argument: Argument) -> str:
        return argument.flag() if argument.flag().split()[0] in flags else argument.name

    try:
        if given.get("plot") is not None:
            check_writable(given["plot"], (".png", ".svg", ".pdf", ".jpg"))
        _protect_inputs(given)
        report = Report(given["as_json"], given.get("plot"))
        with jax.enable_x64(True), warnings.catch_warnings(action="always", category=AccuracyWarning):
            warnings.showwarning = report.warn
            status: int | None = module.run(report, _filled(module.Options, given))
    except InputError as error:
        raise InputError(error.spelled(spell)) from None
    report.close()
    return status


def _filled(record: type[Record], given: Mapping[str, object], prefix: str = "") -> Record:
    """Each field is the flag of its name, or a record of its own. A flag that a command lacks is None."""
    fields = {
        name: _filled(kind, given, "network_" * (name == "network_spelling" and "network_sheet" in given))
        if dataclasses.is_dataclass(kind := get_origin(hint) or hint) and isinstance(kind, type)
        else given.get(prefix + name)
        for name, hint in get_type_hints(record).items()
    }
    return record(**fields)


def _protect_inputs(given: Mapping[str, object]) -> None:
    for output in ("out", "by_node"):
        out = str(given.get(output) or "")
        for name, value in given.items() if os.path.exists(out) else ():
            path = re.sub(r"^empirical:(file=)?", "", value) if isinstance(value, str) else ""
            if name != output and os.path.exists(path) and os.path.samefile(path, out):
                raise InputError(Argument(output), f" would overwrite {path}, which is an input.")


def _keep_compiled_code() -> None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("JAXGATE_CACHE", os.path.join(home, "jaxgate"))
    if not root or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    try:
        # Hosts of a cluster share a home, but code compiled for one processor can crash another.
        about = Path("/proc/cpuinfo").read_text() if os.path.exists("/proc/cpuinfo") else ""
        features = next((line for line in about.splitlines() if line.startswith(("flags", "Features"))), "")
        folder = Path(root, hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:12])
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

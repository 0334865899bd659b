"""Describes the public interface as plain data, to compare it with released-interface.json."""

import dataclasses
import functools
import inspect
import json
import typing
from pathlib import Path

import click

import jaxgate as jg

WALK = "karate --start 33 --target 0"
MODEL = WALK + " --alpha 2 --beta 0.3 --initial reactive"
COMMAND_LINES = [
    "info karate --plot net.png",
    "info line",
    f"simulate {MODEL} --walkers 1e5 --seed 4 --out run.npz --plot run.png",
    f"simulate {MODEL} --max-time 30",
    f"solve {MODEL} --times 0.3,3,30,300,1000,3000",
    f"sweep {WALK} --lambda 0.1:10:3 --method exact",
    f"sweep {WALK} --lambda 0.1:10:3 --plot sweep.png",
    f"sweep {WALK} --lambda 0.1:10:3 --gamma 1,5 --method exact",
    "fit karate run.npz --start 33 --target 0 --initial reactive",
    "demo",
    "validate --case star --walkers 1e4",
]


@functools.cache
def released():
    return json.loads(Path(__file__).with_name("released-interface.json").read_text())


def parameters(function):
    """Each as "name", "name=default", or with a leading * if it is keyword-only."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and not p.name.startswith("_")
    ]


def classes_in(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("jaxgate"):
        yield annotation
    for part in typing.get_args(annotation):
        yield from classes_in(part)


def result_classes(public):
    """By name, the classes that a user gets from the `public` calls and never constructs."""
    calls = [value for value in public.values() if inspect.isfunction(value)]
    calls += [getattr(jg.ReactionTime, name, None) for name in ("given", "pathways")]
    annotations = [inspect.get_annotations(call).get("return") for call in calls if call]
    annotations += [inspect.get_annotations(jg.Fit).get(name) for name in ("parameters", "goodness")]
    return {one.__name__: one for annotation in annotations for one in classes_in(annotation)}


def python_interface():
    """Each name, with its parameters if it is called."""
    public = {name: getattr(jg, name) for name in jg.__all__}
    results = {name: value for name, value in result_classes(public).items() if name not in public}
    public |= results
    public |= {f"plots.{name}": getattr(jg.plots, name) for name in jg.plots.__all__}
    found = {}
    for name, value in public.items():
        plain = not callable(value) or name in ("Status", "InputError", "SolverError", "AccuracyWarning")
        built = name not in results
        found[name] = (
            parameters(value.__init__ if inspect.isclass(value) and name != "Tail" else value)
            if built and not plain
            else None
        )
        if not inspect.isclass(value):
            continue
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        inherited = {*dir(int), *dir(tuple), *dir(Exception)} - {"index"} if name != "Tail" else dir(tuple)
        for member in sorted({*dir(value), *fields, *inspect.get_annotations(value)} - set(inherited)):
            if not member.startswith("_"):
                attribute = getattr(value, member, None)
                found[f"{name}.{member}"] = parameters(attribute) if inspect.isfunction(attribute) else None
    return found


def flags(group):
    context = click.Context(group)
    return {
        f"{name} {spelling}": [parameter.required, parameter.multiple, getattr(parameter, "is_flag", False)]
        for name in group.list_commands(context)
        for parameter in group.get_command(context, name).params
        for spelling in parameter.opts + parameter.secondary_opts
    }


def json_keys(value, path=""):
    if isinstance(value, dict):
        return {
            key for name, entry in value.items() for key in {path + name} | json_keys(entry, f"{path}{name}.")
        }
    return {key for entry in value for key in json_keys(entry, path)} if isinstance(value, list) else set()

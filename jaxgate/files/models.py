"""Parts of a model written as text: a waiting law, and a gate."""

import inspect
import re
import tomllib
from collections.abc import Mapping

import numpy as np

from ..base.errors import InputError, suggest
from ..base.types import Json, Numeric
from ..inputs.headings import plain_name
from ..laws.base import Law
from ..laws.heavy import MittagLeffler, Pareto
from ..laws.parametric import Deterministic, Exponential, Gamma, Parametric
from ..model.gate import Gate
from .source import PathLike, check_size, decode, naming, read_bytes

FAMILIES: dict[str, type[Parametric]] = {
    "exponential": Exponential,
    "gamma": Gamma,
    "deterministic": Deterministic,
    "pareto": Pareto,
    "mittag-leffler": MittagLeffler,
}


def family_named(name: str) -> type[Parametric]:
    for known, family in FAMILIES.items():
        if plain_name(known) == plain_name(name):
            return family
    raise InputError(f"The waiting law {name!r} is not known. {suggest(name, [*FAMILIES, 'empirical'])}")


def law_of(family: type[Parametric], parameters: Mapping[str, Numeric]) -> Law:
    try:
        inspect.signature(family.__init__).bind(None, **parameters)
    except TypeError:
        given = ", ".join(parameters) or "none"
        raise InputError(
            f"The parameters of {family.__name__} are {', '.join(family.time_powers)}; given: {given}."
        ) from None
    return family(**parameters)


def parse_law(text: str) -> Law:
    """Such as "gamma:shape=3,mean=1" or "empirical:file=waits.csv"."""
    name, _, rest = text.partition(":")
    if plain_name(name) == "empirical":
        from .times import read_times

        return read_times(rest.removeprefix("file=")).empirical()
    family = family_named(name)
    parameters = dict[str, float]()
    for item in rest.split(",") if rest.strip() else ():
        key, _, value = (part.strip().lower() for part in item.partition("="))
        try:
            if key in parameters:
                raise ValueError
            parameters[key] = float(value)
        except ValueError:
            raise InputError(
                f"In {text!r}, write each parameter once, as name=number, and not {item!r}."
            ) from None
    return law_of(family, parameters)


def read_gate(path: PathLike) -> Gate:
    """Read a gate with named states from a file.

    Args:
        path: A TOML file with the `reactive` states and the `rates`, as the manual's page on files describes.

    Returns:
        A `Gate`.

    Examples:
        >>> from pathlib import Path
        >>> text = 'reactive = ["on"]\\nrates = {"on -> off" = 2.0, "off -> on" = 1.0}'
        >>> _ = Path("gate.toml").write_text(text)
        >>> jg.read_gate("gate.toml").states
        ('on', 'off')
    """
    with naming(path):
        data = read_bytes(path)
        check_size(len(data), 2**20, "bytes")
        try:
            content = tomllib.loads(decode(data, None, []))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"The TOML is not valid: {error}.") from None
        keys = ("states", "reactive", "initial", "rates", "generator")
        unknown = sorted(content.keys() - set(keys))
        if unknown:
            key = unknown[0]
            raise InputError(f"The key {key!r} is not known. {suggest(key, keys)}")
        if "reactive" not in content or ("rates" in content) == ("generator" in content):
            raise InputError("A gate needs `reactive`, and either a [rates] table or a `generator`.")
        states = content.get("states")
        if states is not None and not (
            isinstance(states, list) and all(isinstance(name, str) for name in states)
        ):
            raise InputError("`states` must be a list of names in quotes.")
        generator, states = (
            _generator(content["rates"], states) if "rates" in content else (content["generator"], states)
        )
        return Gate.from_rates(
            generator, content["reactive"], content.get("initial", "equilibrium"), states=states
        )


def _generator(table: Json, states: list[str] | None) -> tuple[np.ndarray, list[str]]:
    rates: dict[tuple[str, ...], Json] = {}
    for key, value in table.items() if isinstance(table, dict) else [("rates", None)]:
        entries: list[Json] = (
            [([key, to], rate) for to, rate in value.items()]
            if isinstance(value, dict)
            else [(re.split(r"\s*->\s*", key.strip()), value)]
        )
        for ends, rate in entries:
            if (
                len(ends) != 2
                or ends[0] == ends[1]
                or tuple(ends) in rates
                or type(rate) not in (int, float)
                or not 0 <= rate < np.inf
            ):
                raise InputError(
                    'Write each rate once under [rates], as "open -> closed" = 2.0, '
                    f"and not {' -> '.join(ends)} = {rate!r}."
                )
            rates[tuple(ends)] = rate
    names = states or list(dict.fromkeys(name for ends in rates for name in ends))
    check_size(len(names), 100, "states")
    generator = np.zeros((len(names),) * 2)
    for ends, rate in rates.items():
        strangers = sorted(set(ends) - set(names))
        if strangers:
            name = strangers[0]
            raise InputError(f"{name!r} is not among the states. {suggest(name, names)}")
        generator[names.index(ends[0]), names.index(ends[1])] = rate
    return generator - np.diag(generator.sum(axis=1)), names

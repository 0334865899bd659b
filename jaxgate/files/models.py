"""Parts of a model written as text: a waiting law, a table of laws by node, and a gate."""

import inspect
import re
import tomllib
from collections.abc import Mapping

import numpy as np

from ..base.errors import InputError, suggest
from ..base.types import Json, Label, Numeric
from ..inputs.headings import columns_named, plain_name, unused_note
from ..laws.base import Law
from ..laws.heavy import MittagLeffler, Pareto
from ..laws.parametric import Deterministic, Exponential, Gamma, Parametric
from ..laws.parametric import parameters as parameters_of
from ..model.gate import Gate
from ..model.network import Network
from .node_sets import as_label
from .recognise import open_table
from .source import LineError, PathLike, check_size, decode, naming, read_bytes
from .table import Spelling

_FAMILIES: dict[str, type[Parametric]] = {
    "exponential": Exponential,
    "gamma": Gamma,
    "deterministic": Deterministic,
    "pareto": Pareto,
    "mittag-leffler": MittagLeffler,
}


def _family(name: str) -> type[Parametric]:
    for known, family in _FAMILIES.items():
        if plain_name(known) == plain_name(name):
            return family
    raise InputError(f"The waiting law {name!r} is not known. {suggest(name, [*_FAMILIES, 'empirical'])}")


def _law(family: type[Parametric], parameters: Mapping[str, Numeric]) -> Law:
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
    family = _family(name)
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
    return _law(family, parameters)


def read_node_table(
    path: PathLike, network: Network, default: Law | None, spelling: Spelling, notes: list[str]
) -> tuple[Law, dict[Label, Law]]:
    """The `waiting` and `waiting_at` of a walk. Nodes and cells that are left out follow `default`."""
    known = {name for family in _FAMILIES.values() for name in family.time_powers}
    with naming(path):
        table = open_table(path, spelling, "nodes", notes)
        line, header = next(
            (row for row in table.head if len(row.cells) > 1 and columns_named(row.cells, known)),
            (0, table.comment_as_header()),
        )
        header = table.aligned(header, [row for row in table.head if row.line > line], notes)
        columns = {plain_name(header[place]): place for place in columns_named(header, known)}
        if not columns or len(columns) < len(columns_named(header, known)):
            raise InputError(
                "The table needs a heading for the nodes, "
                f"and one for each parameter among {', '.join(sorted(known))}."
            )
        label = next(
            (
                found[0]
                for name in ("node", "label", "name", "id")
                if (found := columns_named(header, [name]))
            ),
            0,
        )
        kind = next(iter(columns_named(header, ["law", "waiting"])), None)
        label += label == 0 and header[0] == "" and 1 not in (*columns.values(), kind)
        notes += unused_note(
            header,
            [k for k, x in enumerate(header) if x and k not in (label, kind, *columns.values())],
            "docs/files.md",
        )
        if label in columns.values():
            raise InputError("The table needs a column of nodes, first or headed 'node'.")
        numbers = {name: table.numbers(name) for name in columns}
        rows = dict[int, tuple[int, str, dict[str, float]]]()
        for block in table.blocks(line + 1):
            block.refuse_wider(len(header), notes)
            values = {
                name: numbers[name].non_negative([cell or "0" for cell in block.column(place)], block.lines)
                for name, place in columns.items()
            }
            for row, line in enumerate(block.lines):
                given = {
                    name: values[name][row] for name, place in columns.items() if block.column(place)[row]
                }
                try:
                    node = network.index(as_label(block.column(label)[row], network.topology.labels))
                except InputError as error:
                    raise LineError(line, *error.parts) from None
                if node in rows or not given:
                    raise LineError(
                        line,
                        f"the node {network.labels[node]!r} "
                        f"{'is listed twice' if given else 'has no parameter'}.",
                    )
                rows[node] = (line, "" if kind is None else block.column(kind)[row], given)
        if not rows:
            raise InputError("The table has no rows.")
        notes.append(f"waiting parameters for {len(rows)} of {network.nodes} nodes")
        return _node_laws(rows, network, default)


def _node_laws(
    rows: dict[int, tuple[int, str, dict[str, float]]], network: Network, default: Law | None
) -> tuple[Law, dict[Label, Law]]:
    base = default or Exponential(1.0)
    shared = parameters_of(base) if isinstance(base, Parametric) else {}
    arrays = {name: np.full(network.nodes, value) for name, value in shared.items()}
    others = {}
    for node, (line, name, given) in rows.items():
        try:
            fitting = [family for family in _FAMILIES.values() if given.keys() <= family.time_powers.keys()]
            family = (
                _family(name)
                if name
                else fitting[0]
                if default is None and len(fitting) == 1 and given.keys() != {"mean"}
                else type(base)
            )
            if not issubclass(family, Parametric):
                raise InputError("Name this node's law in a column headed 'law'.")
            if family is Exponential and given.keys() == {"mean"} and given["mean"]:
                given = {"rate": 1 / given["mean"]}
            # Building a law for each of many nodes is slow, so it is done only where it may object.
            if family is type(base) and given.keys() <= shared.keys() and all(given.values()):
                for parameter, value in given.items():
                    arrays[parameter][node] = value
            else:
                others[network.topology.labels.distinct(node)] = _law(
                    family, (shared if family is type(base) else {}) | given
                )
        except InputError as error:
            raise LineError(line, *error.parts) from None
    return (type(base)(**arrays) if len(others) < len(rows) else base), others


def read_gate(path: PathLike) -> Gate:
    """A gate with named states.

    Args:
        path: A TOML file, as docs/files.md describes.

    Returns:
        A `Gate`.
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

"""A table with a row for each node: the parameters of its wait, and the rates of the gate there."""

from typing import NamedTuple

import numpy as np

from ..base.errors import Argument, InputError
from ..base.types import Label, Numeric, Vector
from ..inputs.headings import columns_named, plain_name, unused_note
from ..laws.base import Law
from ..laws.parametric import Exponential, Parametric
from ..laws.parametric import parameters as parameters_of
from ..model.network import Network
from .models import FAMILIES, family_named, law_of
from .node_sets import as_label
from .recognise import open_table
from .source import LineError, PathLike, naming
from .table import Spelling

Rows = dict[int, tuple[int, str, dict[str, float]]]  # By node: its line, its law's name, and its numbers.

_GATE_RATES = "alpha", "beta"


class NodeTable(NamedTuple):
    network: Network
    laws: tuple[Law, dict[Label, Law]] | None  # The `waiting` and `waiting_at` of a walk.
    gate_rates: dict[str, Vector] | None  # alpha and beta by node, with NaN where the table gives none.

    def gate_rates_or(self, *defaults: Numeric | None) -> list[Vector]:
        """Return alpha and beta on every node. Where the table has none, they take these `defaults`."""
        assert self.gate_rates is not None
        filled = []
        for (name, rates), default in zip(self.gate_rates.items(), defaults):
            is_missing = np.isnan(rates)
            if default is None and is_missing.any():
                label = self.network.labels[int(is_missing.argmax())]
                raise InputError(
                    f"The node table has no {name} for the node {label!r}. Add it, or give ",
                    Argument(name),
                    " for all such nodes.",
                )
            filled.append(rates if default is None else np.where(is_missing, np.asarray(default), rates))
        return filled


def read_node_table(
    path: PathLike, network: Network, default: Law | None, spelling: Spelling, notes: list[str]
) -> NodeTable:
    """Read the table. The waits of nodes and cells that are left out follow the law `default`."""
    known = {name for family in FAMILIES.values() for name in family.time_powers} | set(_GATE_RATES)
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
        rows: Rows = {}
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
        return _table_of(rows, network, default, notes)


def _table_of(rows: Rows, network: Network, default: Law | None, notes: list[str]) -> NodeTable:
    gate_rates = {name: np.full(network.nodes, np.nan) for name in _GATE_RATES}
    of_waits: Rows = {}
    for node, (line, law, given) in rows.items():
        for name, rates in gate_rates.items():
            rates[node] = given.get(name, np.nan)
        parameters = {name: value for name, value in given.items() if name not in gate_rates}
        if parameters or law:
            of_waits[node] = line, law, parameters
    gated = np.count_nonzero(~np.isnan(list(gate_rates.values())).all(axis=0))
    counts = {"waiting parameters": len(of_waits), "gate rates": gated}
    notes += [f"{what} for {count} of {network.nodes} nodes" for what, count in counts.items() if count]
    laws = _node_laws(of_waits, network, default) if of_waits else None
    return NodeTable(network, laws, gate_rates if gated else None)


def _node_laws(rows: Rows, network: Network, default: Law | None) -> tuple[Law, dict[Label, Law]]:
    base = default or Exponential(1.0)
    shared = parameters_of(base) if isinstance(base, Parametric) else {}
    arrays = {name: np.full(network.nodes, value) for name, value in shared.items()}
    others = {}
    for node, (line, name, given) in rows.items():
        try:
            fitting = [family for family in FAMILIES.values() if given.keys() <= family.time_powers.keys()]
            family = (
                family_named(name)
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
                others[network.topology.labels.distinct(node)] = law_of(
                    family, (shared if family is type(base) else {}) | given
                )
        except InputError as error:
            raise LineError(line, *error.parts) from None
    return (type(base)(**arrays) if len(others) < len(rows) else base), others

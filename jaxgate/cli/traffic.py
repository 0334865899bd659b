"""Where the walkers go: the tables of --by-node and --by-edge, and the list of pathways."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ..base.errors import Argument, InputError
from ..base.types import Vector
from ..files.writing import check_writable, write_table
from ..markov.routes import Pathway
from ..model.network import Network
from ..model.unbounded import Unbounded
from .output import Report
from .text import number


@dataclasses.dataclass(frozen=True)
class TableOptions:
    by_node: str | None
    by_edge: str | None

    def wanted(self) -> dict[str, str]:
        """The path of each table that is asked for."""
        return {name: path for name, path in vars(self).items() if path is not None}

    def check(self, network: Network | Unbounded) -> None:
        for name, path in self.wanted().items():
            check_writable(path, (".csv",))
            if isinstance(network, Unbounded):
                raise InputError(
                    Argument(name), f" needs a finite network: {network.name} has infinitely many sites."
                )


def save_by_node(report: Report, path: str, network: Network, columns: Mapping[str, Vector]) -> None:
    """Cytoscape takes the first column as the key, and Gephi the one called Id."""
    labels = list(network.labels)
    write_table(path, {"node": labels, **_arrays(columns), "Id": labels, "Label": labels})
    report.note(f"The values by node are in {path}.")


def save_by_edge(report: Report, path: str, network: Network, columns: Mapping[str, Vector]) -> None:
    edges = network.edge_labels()
    ends = {"Source": [source for source, _ in edges], "Target": [destination for _, destination in edges]}
    write_table(path, {**ends, **_arrays(columns), "Type": ["Directed"] * len(edges)})
    report.note(f"The values by edge are in {path}.")


def list_pathways(report: Report, pathways: list[Pathway]) -> None:
    paths = [([str(node) for node in nodes], share) for nodes, share in pathways]
    report.values["pathways"] = [{"nodes": nodes, "share": share} for nodes, share in paths]
    report.say("", "share of the reactions, and path")
    for nodes, share in paths:
        report.say(f"{number(share):>10}  {' -> '.join(nodes)}")


def _arrays(columns: Mapping[str, Vector]) -> dict[str, Vector]:
    return {name: np.asarray(column) for name, column in columns.items()}

"""The flags that several commands share."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import click

MOST_POINTS = 10**6
Decorator = Callable[[Callable[..., object]], Callable[..., object]]
if TYPE_CHECKING:
    Kind = click.ParamType[object]
else:
    Kind = click.ParamType  # Older releases of Click take no type argument.


class Grid(Kind):
    name = "grid"

    def __init__(self, *words: str):
        """`words` are taken as they are."""
        self._words = words

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> object:
        import numpy as np

        if value in self._words:
            return value
        try:
            if ":" in value:
                first, last, count = map(float, value.split(":"))
                if not (
                    0 < first < math.inf
                    and 0 < last < math.inf
                    and count % 1 == 0
                    and 1 <= count <= MOST_POINTS
                ):
                    raise ValueError
                return np.geomspace(first, last, int(count))
            points = np.array([float(part) for part in value.split(",")])
            if np.all(np.isfinite(points) & (points >= 0)):
                return points
        except ValueError:
            pass
        self.fail(
            f"{value!r} is not a grid. Write 1,2,5 with no negative number, "
            f"or 1e-3:1e3:200 with positive ends and at most {MOST_POINTS:,} points."
        )


class Count(Kind):
    """A whole number, which may be written as 1e6."""

    name = "count"

    def convert(self, value: str | int, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            count = int(value) if str(value).isdecimal() else float(value)
            if count >= 1 and count % 1 == 0:
                return int(count)
        except ValueError:
            pass
        self.fail(f"{value!r} is not a whole number of at least 1.")


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., object]) -> Callable[..., object]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def spelling(prefix: str = "", subject: str = "the network") -> Decorator:
    return together(
        click.option(
            f"--{prefix}header/--no-{prefix}header",
            default=None,
            help=f"Whether the first row of {subject} holds headings.",
        ),
        click.option(
            f"--{prefix}row-names/--no-{prefix}row-names",
            default=None,
            help="Whether the first column only names the rows.",
        ),
        click.option(
            f"--{prefix}delimiter",
            metavar="CHAR",
            help="What stands between cells: a character, tab or space.",
        ),
        click.option(f"--{prefix}decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        click.option(f"--{prefix}encoding", metavar="NAME", help="The text's encoding, such as cp1250."),
        click.option(
            f"--{prefix}sheet", metavar="NAME", help="The sheet of a workbook, or the array of an archive."
        ),
    )


network = together(
    click.argument("network"),
    click.option("--rates", is_flag=True, help="The weights are rates, and so set the waits too."),
    click.option(
        "--directed/--undirected", default=None, help="Whether edges lead one way, whatever the file states."
    ),
    click.option(
        "--format",
        metavar="NAME",
        help="The file's format: edges, matrix, mtx, gml, graphml, gexf, xgmml, sif, pajek, mat, npy, npz, "
        "xlsx or potential.",
    ),
    click.option(
        "--transpose/--no-transpose", default=None, help="Whether a matrix has its sources as columns."
    ),
    click.option("--weight", metavar="COLUMN", help="The column or attribute of the weights, or none."),
    click.option(
        "--temperature", type=float, metavar="T", help="Read a PATHSAMPLE database at this temperature."
    ),
    click.option(
        "--spacing",
        type=Grid(),
        metavar="H,H",
        help="The spacing of a potential's grid, for all axes or each. [default: 1]",
    ),
    click.option(
        "--diffusivity",
        type=float,
        metavar="D",
        help="The diffusion coefficient in a potential. [default: 1]",
    ),
    click.option(
        "--periodic", is_flag=True, default=None, help="Join the opposite faces of a potential's grid."
    ),
)
walk = together(
    click.option(
        "--start", multiple=True, metavar="LABEL", help="The start node. Repeat the flag for several."
    ),
    click.option(
        "--start-file", metavar="FILE", help="A list, table or mask of the starts, or a min.A or min.B."
    ),
    click.option(
        "--start-weights",
        type=Grid("stationary"),
        metavar="W,W",
        help="A weight for each start, or stationary.",
    ),
    click.option("--target-file", metavar="FILE", help="A list, table or mask of the targets."),
    click.option(
        "--target", multiple=True, metavar="LABEL", help="The target node. Repeat the flag for several."
    ),
    click.option(
        "--waiting",
        metavar="LAW",
        help="The law of the waits, such as gamma:shape=3,mean=1. [default: exponential:rate=1]",
    ),
    click.option("--dwell", metavar="LAW", help="Another law for the wait on the targets."),
    click.option(
        "--node-table", metavar="FILE", help="A table of waiting parameters, or of alpha and beta, by node."
    ),
    click.option("--bias", type=float, help="On the line, a hop goes right with probability (1 + bias) / 2."),
)


def events(remark: str = "") -> Decorator:
    """The rates are read as grids, which only a sweep takes."""
    return together(
        click.option(
            "--reset", type=Grid(), metavar="RATE", help=f"The rate of returning to the start{remark}."
        ),
        click.option("--reset-gate", is_flag=True, help="A reset draws the gate's initial state anew."),
        click.option(
            "--decay", type=Grid(), metavar="RATE", help=f"The rate at which the walker dies{remark}."
        ),
        click.option(
            "--reaction-rate",
            type=Grid(),
            metavar="RATE",
            help=f"The rate of reacting while on a target and reactive{remark}. [default: at once]",
        ),
        click.option(
            "--mobility",
            multiple=True,
            metavar="STATE=FACTOR",
            help="A factor on the hop rates in a gate state, such as reactive=0.2.",
        ),
    )


def gate(kind: Kind | type[float] = float, remark: str = "") -> Decorator:
    return together(
        click.option("--alpha", type=kind, help=f"The rate at which the gate closes{remark}."),
        click.option("--beta", type=kind, help=f"The rate at which the gate opens{remark}."),
        click.option("--gamma", type=kind, help=f"The rate of leaving the target{remark}."),
        click.option(
            "--initial",
            metavar="STATE",
            help="The gate at time 0: reactive, non-reactive, equilibrium (default), or a state of --gate.",
        ),
        click.option(
            "--discrete-gate",
            type=Grid(),
            metavar="P,Q",
            help="A gate that flips at the hops: the probabilities that a hop closes it, and opens it.",
        ),
        click.option("--gate", metavar="FILE", help="A TOML file with a gate of any number of states."),
    )


device = click.option(
    "--device",
    type=click.Choice(["cpu", "gpu", "tpu"], False),
    help="Where to compute. By default, JAX's best device.",
)


def sampling(walkers: int | None) -> Decorator:
    return together(
        click.option(
            "--walkers",
            type=Count(),
            default=walkers,
            help=f"The number of walkers. [default: {walkers or 100_000}]",
        ),
        click.option(
            "--seed",
            type=click.IntRange(0, 2**63 - 1),
            metavar="K",
            default=0,
            help="The seed of the random numbers. [default: 0]",
        ),
        device,
    )


max_hops = click.option("--max-hops", type=Count(), help="Censor a walker after this many hops.")
solver = click.option(
    "--solver",
    type=click.Choice(["auto", "chain", "renewal"]),
    help="The Markov chain of node and gate state, or the paper's renewal equations. [default: auto]",
)
explain = click.option(
    "--explain", is_flag=True, help="Say which method ran, why, where, and how accurately."
)
by_edge = click.option("--by-edge", metavar="FILE", help="Save the mean hops along each edge, as .csv.")
plot = click.option("--plot", metavar="FILE", help="Save a figure as .png, .svg or .pdf.")

_SPELLING = "header row-names delimiter decimal encoding sheet"
_SECTIONS = {
    "Walk": "start start-file start-weights target target-file waiting dwell node-table bias",
    "Beyond the paper": "reset reset-gate decay reaction-rate mobility",
    "Gate": "alpha beta gamma initial discrete-gate gate lambda reactive-fraction",
    "Parameters": "free fix separate condition condition-column vary",
    "Observation": "dead-time frame frame-start means",
    "File of times": (
        "column censored-column event-column count-column target-column stderr-column skip-invalid"
    ),
    "Network file": f"rates directed format transpose weight temperature {_SPELLING}",
    "Potential": "spacing diffusivity periodic",
    "Method": "method solver scheme explain walkers seed device rtol max-time max-hops case",
    "Cluster": "distributed coordinator processes process-id",
    "Output": "",
}


def by_section(context: click.Context) -> dict[str, list[tuple[str, str]]]:
    """Return a command's flags, each with its meaning, under the titles of its help and of the manual."""
    sections: dict[str, list[tuple[str, str]]] = {title: [] for title in _SECTIONS}
    for parameter in context.command.get_params(context):
        record = parameter.get_help_record(context) if isinstance(parameter, click.Option) else None
        if record is not None:
            sections[_section_of(parameter.opts[-1], str(context.command.name))].append(record)
    return {title: records for title, records in sections.items() if records}


def _section_of(flag: str, command: str) -> str:
    name = flag.lstrip("-")
    if command == "fit" and name in _SPELLING.split():
        return "File of times"
    if command == "fit" and name == "max-time":
        return "Observation"
    name = name.removeprefix("network-")
    return next((title for title, names in _SECTIONS.items() if name in names.split()), "Output")

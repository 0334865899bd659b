"""Every command with its flags. The work is in the module of the command's name."""

import click
from click import option

from .._version import __version__
from . import flags
from .flags import Decorator, Grid, together

EXAMPLES = {
    "demo": "--plot demo.png",
    "info": "karate",
    "simulate": "karate --start 33 --target 0 --alpha 2 --beta 0.3 --out times.npz",
    "solve": "karate --start 33 --target 0 --alpha 2 --beta 0.3 --times 1,10,100",
    "sweep": "karate --start 33 --target 0 --lambda 1e-3:1e3:25 --plot sweep.png",
    "fit": "karate times.npz --start 33 --target 0 --fix alpha=2 --plot fit.png",
    "validate": "--walkers 1e5",
}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="jaxgate")
def jaxgate() -> None:
    """Gated reactions on networks. Begin with `jaxgate demo`.

    NETWORK is a file, or one of: karate, line, plane, space, chain:N, ring:N, lattice:NxM, torus:NxMxK.
    """


class _Command(click.Command):
    """Its help lists the flags by section, and ends with an example."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, records in flags.by_section(ctx).items():
            with formatter.section(title):
                formatter.write_dl(records)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            formatter.write(f"  jaxgate {self.name} {EXAMPLES[str(self.name)]}\n")


def _add(name: str, summary: str, *options: Decorator) -> None:
    def start(**_: object) -> int | None:
        from .startup import start

        return start(click.get_current_context())

    as_json = option("--json", "as_json", is_flag=True, help="Print one JSON object.")
    jaxgate.command(name, cls=_Command, help=summary)(together(*options, as_json)(start))


_add(
    "demo",
    "Sweep, simulate and fit on the karate club, with a figure.",
    flags.sampling(100_000),
    option(
        "--plot",
        metavar="FILE",
        default="jaxgate-demo.png",
        show_default=True,
        help="Where to save the figure.",
    ),
)
_add("info", "Say what was read from a network file.", flags.network, flags.spelling(), flags.plot)
_add(
    "simulate",
    "Simulate gated walkers directly.",
    flags.network,
    flags.walk,
    flags.events(),
    flags.gate(),
    flags.sampling(None),
    option(
        "--method",
        type=click.Choice(["hops", "exact"]),
        default="hops",
        show_default=True,
        help="Simulate the hops, or draw the times from the exact law.",
    ),
    option(
        "--scheme",
        type=click.Choice(["auto", "hops", "uniformisation", "rate classes", "product chain"]),
        default="auto",
        show_default=True,
        help="How the walkers step. All are exact in distribution.",
    ),
    flags.explain,
    option("--rtol", type=float, help="Run until the mean has this relative standard error."),
    option("--max-time", type=float, help="Censor a walker at this time."),
    flags.max_hops,
    option("--out", metavar="FILE", help="Save the times as .npz or .csv, as the run goes."),
    option("--by-node", metavar="FILE", help="Save the mean time on each node, as .csv."),
    flags.by_edge,
    option("--resume", is_flag=True, help="Continue the run in --out."),
    option("--distributed", is_flag=True, help="Share the work among the processes of a cluster job."),
    option(
        "--coordinator",
        metavar="HOST:PORT",
        help="The first process's address, if JAX cannot detect the job.",
    ),
    option("--processes", type=click.IntRange(1), metavar="N", help="The number of processes in that job."),
    option("--process-id", type=click.IntRange(0), metavar="I", help="The number of this process, from 0."),
    flags.spelling(),
    flags.plot,
)
_add(
    "solve",
    "Solve for the reaction time exactly.",
    flags.network,
    flags.walk,
    flags.events(),
    flags.gate(),
    option("--times", type=Grid(), help="Also give the density and the survival at these times."),
    option(
        "--by-node", metavar="FILE", help="Save the occupancy, and the results from every start, as .csv."
    ),
    flags.by_edge,
    option(
        "--pathways",
        type=flags.Count(),
        metavar="N",
        help="List the N paths that carry most of the reactions.",
    ),
    flags.solver,
    flags.explain,
    flags.device,
    flags.spelling(),
    flags.plot,
)
_add(
    "sweep",
    "Give the mean reaction time over grids of rates. A GRID is 1,2,5 or 1e-3:1e3:200 (log-spaced).",
    flags.network,
    flags.walk,
    flags.events(", as a grid"),
    flags.gate(Grid(), ", as a grid"),
    option("--lambda", "relaxation", type=Grid(), help="A grid of alpha + beta, in place of those two."),
    option(
        "--reactive-fraction",
        type=click.FloatRange(0, 1, min_open=True),
        help="With --lambda, the share of time that the gate is open. [default: 0.5]",
    ),
    option(
        "--method",
        type=click.Choice(["hybrid", "exact"]),
        default="hybrid",
        show_default=True,
        help="Sample the ungated walk, or solve it.",
    ),
    flags.solver,
    flags.explain,
    flags.sampling(100_000),
    flags.max_hops,
    flags.spelling(),
    flags.plot,
)
_add(
    "fit",
    "Infer rates from one or more files of reaction TIMES.",
    flags.network,
    click.argument("times", nargs=-1, required=True),
    flags.walk,
    flags.events("; a first guess if it is free"),
    flags.gate(float, "; a first guess if it is free"),
    option(
        "--free",
        multiple=True,
        metavar="NAME",
        help="Also fit this parameter, such as gamma, waiting.rate, A->B, start:A or reset.",
    ),
    option("--fix", multiple=True, metavar="NAME=VALUE", help="Hold a parameter, such as alpha=2."),
    option(
        "--separate",
        multiple=True,
        metavar="NAME",
        help="Give each data set its own value of this parameter.",
    ),
    option("--column", metavar="C", help="The column of the times: a heading, or a position from 1."),
    option("--censored-column", metavar="C", help="A column that is true where a run was stopped early."),
    option("--event-column", metavar="C", help="A column that is true where a run reacted."),
    option("--count-column", metavar="C", help="A column that says how often each row was seen."),
    option("--target-column", metavar="C", help="A column with the target on which each run reacted."),
    option("--condition-column", metavar="C", help="Rows with one value in this column form one data set."),
    option("--condition", multiple=True, metavar="VALUE", help="The condition of each file, in their order."),
    option(
        "--vary",
        metavar="NAME",
        help="What a condition is: the start, the target, or a factor on this parameter.",
    ),
    option("--means", is_flag=True, help="The rows are mean times, with their standard errors."),
    option("--stderr-column", metavar="C", help="The column of the standard errors. [default: stderr]"),
    option("--skip-invalid", is_flag=True, help="Skip rows whose time is text or NaN."),
    option("--dead-time", type=float, help="Reactions before this time were missed."),
    option("--max-time", type=float, help="Times that reach this one are censored."),
    option("--frame", type=float, help="Times are known only to a camera frame of this length."),
    option("--frame-start", is_flag=True, help="A time marks the start of its frame, not the end."),
    option(
        "--method",
        type=click.Choice(["exact", "hybrid"]),
        default="exact",
        show_default=True,
        help="Solve the ungated walk, or sample it.",
    ),
    flags.sampling(1_000_000),
    flags.max_hops,
    flags.spelling("", "the times"),
    flags.spelling("network-"),
    flags.plot,
    option("--profiles", is_flag=True, help="Add the profile likelihoods to --plot."),
)
_add(
    "validate",
    "Check simulation against analytics on this device. The exit status is 1 on disagreement.",
    flags.sampling(100_000),
    option("--case", "names", multiple=True, metavar="NAME", help="Run only these cases."),
)

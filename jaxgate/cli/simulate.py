"""jaxgate simulate"""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator

import click
import jax
import numpy as np

from ..base.errors import InputError, SolverError, held_warnings
from ..base.text import printable
from ..files.checkpoints import Checkpoints
from ..model.network import Network
from ..results.run import Run
from ..simulation.simulate import simulate
from ..tracing.devices import find_devices
from .job import join_cluster
from .model import (
    GateOptions,
    Sampling,
    WalkOptions,
    explain_infinite_mean,
    gate_from,
    network_from,
    node_table_from,
    shares,
    walk_from,
)
from .output import Report
from .text import Cell, number, with_error
from .traffic import TableOptions, save_by_edge, save_by_node


@dataclasses.dataclass(frozen=True)
class SimulateRequest:
    walk: WalkOptions
    gate: GateOptions[float]
    sampling: Sampling
    scheme: str
    explain: bool
    rtol: float | None
    max_time: float | None
    out: str | None
    tables: TableOptions
    resume: bool
    distributed: bool
    coordinator: str | None
    processes: int | None
    process_id: int | None


def run(report: Report, options: SimulateRequest) -> None:
    if options.resume and options.out is None:
        raise InputError("--resume needs --out, the file to continue.")
    saved = None if options.out is None else Checkpoints(options.out)
    if saved and not options.resume and saved.holds_unfinished_run():
        raise InputError(f"{saved.state} holds an unfinished run. Add --resume, or delete it.")
    join_cluster(options.distributed, options.coordinator, options.processes, options.process_id)
    devices = find_devices(options.sampling.device)
    report.silent = jax.process_index() > 0
    earlier = saved.earlier(with_times=not report.silent) if saved and options.resume else None
    network = network_from(report, options.walk.source)
    if not report.silent:
        options.tables.check(network)
    table = node_table_from(report, options.walk, network)
    walk = walk_from(report, options.walk, network, table, options.gate.gamma)
    gate = gate_from(report, options.gate, table)
    if options.resume:
        report.state(
            f"Resuming after {earlier.walkers:,} walkers."
            if earlier
            else "Nothing was saved yet, so the run begins."
        )
    writer = None if report.silent else saved
    try:
        with report.progress("Simulating") as progress:
            result = simulate(
                walk,
                gate,
                options.sampling.walkers,
                options.sampling.seed,
                max_time=options.max_time,
                max_hops=options.sampling.max_hops,
                rtol=options.rtol,
                distributed=options.distributed,
                method=options.sampling.method,
                scheme=options.scheme,
                keep_times=writer is not None,
                record=bool(options.tables.wanted()),
                device=devices,
                progress=progress,
                checkpoint=writer.offer if writer else None,
                resume=earlier,
            )
    except (KeyboardInterrupt, SolverError, MemoryError):
        with _uninterrupted():
            if writer and writer.flush():
                click.echo(
                    printable(f"The work so far is in {writer.state}. Add --resume to go on."), err=True
                )
        raise
    with _uninterrupted():
        if options.explain:
            report.explain(result.explain())
        _describe(report, result, len(devices))
        if writer:
            with report.after_the_result():
                writer.finish(result)
                report.note(f"The times are in {options.out}.")
        if isinstance(network, Network) and not report.silent:
            _save_tables(report, options.tables, network, result)
    if result.reacted and result.histogram()[0].size:
        report.draw(lambda plots, figure: plots.density(result, ax=figure.subplots()))
    elif report.plot:
        report.note("There is no figure, because no walker reacted after t = 0.")


def _save_tables(report: Report, tables: TableOptions, network: Network, run: Run) -> None:
    if tables.by_node is not None:
        with report.after_the_result():
            columns = {"occupancy": run.occupancy(), "occupancy_stderr": run.occupancy_stderr()}
            save_by_node(report, tables.by_node, network, columns)
    if tables.by_edge is not None:
        with report.after_the_result():
            columns = {
                "flux": run.flux(),
                "flux_stderr": run.flux_stderr(),
                "net_flux": run.flux(net=True),
                "net_flux_stderr": run.flux_stderr(net=True),
            }
            save_by_edge(report, tables.by_edge, network, columns)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """The command is about to end, so it finishes its write unless it is interrupted twice."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {stop: signal.getsignal(stop) for stop in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for stop, handler in before.items():
            signal.signal(stop, handler)

    def defer(*_: object) -> None:
        click.echo("Saving first. Interrupt again to stop at once.", err=True)
        restore()

    for stop in before:
        signal.signal(stop, defer)
    try:
        yield
    finally:
        restore()


def _describe(report: Report, run: Run, devices: int) -> None:
    with held_warnings():
        mean = run.mean()
        probability = run.reaction_probability()
        splitting = run.splitting()
        if_reacted = run.mean_if_reacted() if run.reacted else None
        error = run.stderr()
        error_if_reacted = run.stderr_if_reacted()
    bounded = run.censored > 0 and np.isfinite(mean)
    counts = {name: getattr(run, name) for name in ("walkers", "reacted", "censored", "lost")}
    probability_error = np.sqrt(probability * (1 - probability) / run.walkers)
    report.values |= counts | {
        "reaction_probability": probability,
        "reaction_probability_stderr": probability_error,
        "mean": None if bounded else mean,
        "stderr": None if bounded else error,
        "mean_if_reacted": if_reacted,
        "stderr_if_reacted": error_if_reacted,
        "splitting": dict(zip(map(str, run.targets), splitting)),
        "seed": run.seed,
        "device": run.device,
        "method": run.method,
    }
    at_least = "at least " if run.censored > 0 else ""
    rows: dict[str, Cell] = {
        **counts,
        "reaction probability": at_least + with_error(probability, probability_error),
        "mean": f"at least {number(mean)}" if bounded else with_error(mean, error),
    }
    if run.reacted < run.walkers or not np.isfinite(mean):
        rows["mean if reacted"] = if_reacted and with_error(if_reacted, error_if_reacted)
    rows |= {
        name: number(share) for name, share in shares(report, "reacted", report.values["splitting"]).items()
    }
    report.pairs(
        rows
        | {
            "device": f"{run.device} ({devices} a process, {jax.process_count()} in the job)"
            if devices * jax.process_count() > 1
            else run.device,
            "seed": str(run.seed),
        }
    )
    if bounded:
        report.values["mean_lower_bound"] = mean
    if run.censored:
        report.note(
            f"{run.censored} walkers are censored, so the mean and the reaction probability are "
            "known only as lower bounds, and mean_if_reacted leaves out the slowest."
        )
    if not np.isfinite(mean):
        explain_infinite_mean(report, run.tail())
    elif not np.isfinite(run.stderr()):
        report.note("There is no standard error: the variance is infinite, or there is one walker.")
    if if_reacted is None or not np.isfinite(if_reacted):
        report.note(
            "mean_if_reacted is "
            + ("unknown: no walker reacted." if if_reacted is None else "infinite: the tail is heavy.")
        )

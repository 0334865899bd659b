"""jaxgate simulate"""

import signal
import warnings
from typing import Any

import click
import jax
import numpy as np

from .._errors import InputError
from ..engine.plan import find_devices
from ..engine.simulate import simulate
from ..files.runs import Checkpoints
from ..results.run import Run
from . import options
from .model import Options, explain_infinite_mean, gate_from, network_from, walk_from
from .output import Report, number, plot_option, reporting, with_error


@click.command("simulate")
@options.network
@options.walk
@options.gate()
@options.sampling(None)
@click.option("--rtol", type=float, help="Run until the mean has this relative standard error.")
@click.option("--max-time", type=float, help="Censor a walker at this time.")
@options.max_hops
@click.option("--out", metavar="FILE", help="Save the times as .npz or .csv, as the run goes.")
@click.option("--resume", is_flag=True, help="Continue the run in --out.")
@click.option("--distributed", is_flag=True, help="Share the work among the processes of a cluster job.")
@click.option(
    "--coordinator", metavar="HOST:PORT", help="With the next two, where JAX cannot detect the job."
)
@click.option("--processes", type=click.IntRange(1), metavar="N", help="How many there are.")
@click.option("--process-id", type=click.IntRange(0), metavar="I", help="Which this is, from 0.")
@options.spelling()
@plot_option
@reporting
def command(report: Report, **given: Any) -> None:
    """Simulate gated walkers directly."""
    if given["resume"] and given["out"] is None:
        raise InputError("--resume needs --out, the file to continue.")
    saved = None if given["out"] is None else Checkpoints(given["out"])
    if saved and not given["resume"] and saved.holds_unfinished_run():
        raise InputError(f"{given['out']} holds an unfinished run. Add --resume, or delete it.")
    earlier = saved.earlier() if saved and given["resume"] else None
    _join_cluster(given)
    devices, report.silent = find_devices(given["device"]), jax.process_index() > 0
    walk, gate = (
        walk_from(report, given, network_from(report, given), given["gamma"]),
        gate_from(report, given),
    )
    if given["resume"]:
        report.state(
            f"Resuming after {earlier.walkers:,} walkers."
            if earlier
            else "Nothing was saved yet, so the run begins."
        )
    writer = None if report.silent else saved
    try:
        with report.progress("Simulating") as progress:
            run = simulate(
                walk,
                gate,
                given["walkers"],
                given["seed"],
                **{name: given[name] for name in ("max_time", "max_hops", "rtol", "distributed")},
                keep_times=saved is not None,
                device=devices,
                progress=progress,
                checkpoint=writer.offer if writer else None,
                resume=earlier,
            )
    except KeyboardInterrupt:
        if writer and writer.flush():
            click.echo(f"The finished walkers are in {given['out']}. Add --resume to go on.", err=True)
        raise
    if writer:
        writer.finish(run)
        report.note(f"The times are in {given['out']}.")
    _describe(report, run, len(devices))
    if run.reacted and run.histogram()[0].size:
        report.draw(lambda plots, figure: plots.density(run, ax=figure.subplots()))
    elif report.plot:
        report.note("There is no figure, because no walker reacted after t = 0.")


def _join_cluster(given: Options) -> None:
    manual = [given[name] for name in ("coordinator", "processes", "process_id")]
    if manual.count(None) not in (0, 3) or (manual[0] and not given["distributed"]):
        raise InputError("--coordinator, --processes and --process-id go together, and with --distributed.")
    if not given["distributed"]:
        return
    explicit = (
        {"cluster_detection_method": "deactivate", "coordinator_bind_address": manual[0]} if manual[0] else {}
    )
    try:
        jax.distributed.initialize(*manual, **explicit)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"--distributed found no cluster job ({error}). Outside one, give --coordinator, "
            "--processes and --process-id."
        ) from None
    # JAX takes over this signal, to report a pre-emption.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def _describe(report: Report, run: Run, devices: int) -> None:
    with warnings.catch_warnings(action="ignore"):
        mean, probability, splitting = run.mean(), run.reaction_probability(), run.splitting()
        if_reacted = run.mean_if_reacted() if run.reacted else None
    bounded = run.censored > 0 and np.isfinite(mean)
    counts = {name: getattr(run, name) for name in ("walkers", "reacted", "censored", "lost")}
    chance_error = np.sqrt(probability * (1 - probability) / run.walkers)
    report.values |= counts | {
        "reaction_probability": probability,
        "reaction_probability_stderr": chance_error,
        "mean": None if bounded else mean,
        "stderr": None if bounded else run.stderr(),
        "mean_if_reacted": if_reacted,
        "stderr_if_reacted": run.stderr_if_reacted(),
        "splitting": dict(zip(map(str, run.targets), splitting)),
        "seed": run.seed,
        "device": run.device,
    }
    at_least = "at least " * (run.censored > 0)
    rows = counts | {
        "reaction probability": at_least + with_error(probability, chance_error),
        "mean": f"at least {number(mean)}" if bounded else with_error(mean, run.stderr()),
    }
    if run.reacted < run.walkers or not np.isfinite(mean):
        rows["mean if reacted"] = if_reacted and with_error(if_reacted, run.stderr_if_reacted())
    if len(run.targets) > 1:
        rows |= {f"reacted at {label}": number(share) for label, share in zip(run.targets, splitting)}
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
        explain_infinite_mean(report, run.tail().exponent)
    elif not np.isfinite(run.stderr()):
        report.note("There is no standard error: the variance is infinite, or there is one walker.")
    if if_reacted is None or not np.isfinite(if_reacted):
        report.note(
            "mean_if_reacted is "
            + ("unknown: no walker reacted." if if_reacted is None else "infinite: the tail is heavy.")
        )

"""The ungated passage, by --method and --solver."""

import contextlib
from collections.abc import Iterator

from ..base.errors import Argument, InputError
from ..model.gate import Gate
from ..model.passage import Passage
from ..model.unbounded import Hypercubic
from ..model.walk import Walk
from ..theory.solved import exact_passage, solve_passage
from ..tracing.devices import find_devices
from .model import Sampling
from .output import Report


@contextlib.contextmanager
def naming_the_solver() -> Iterator[None]:
    """Let an error name --solver, which Python calls `method`."""
    try:
        yield
    except InputError as error:
        parts = [Argument("solver") if part == Argument("method") else part for part in error.parts]
        raise InputError(*parts) from None


def passage_from(
    report: Report, options: Sampling, walk: Walk, gate: Gate | None, solver: str | None = None
) -> Passage:
    """Return the passage that suits the `gate`."""
    platform = find_devices(options.device)[0].platform
    method = options.method
    if method != "exact" and solver is not None:
        report.state("With --solver the method is exact.")
        method = "exact"
    if method != "exact" and walk.setup.motion is not None:
        report.state("With --mobility there is no ungated walk to sample, so the method is exact.")
        method = "exact"
    if method != "exact" and gate is not None and not gate.kinetics.is_independent:
        report.state(
            "This gate depends on the walker's path, which a sample does not keep, so the method is exact."
        )
        method = "exact"
    if method != "exact" and isinstance(walk.network, Hypercubic) and options.max_hops is None:
        report.state(
            f"Without --max-hops a sample in {walk.network.name} would not end, so the method is exact."
        )
        method = "exact"
    report.values["method"] = method
    if method == "exact":
        with report.progress("Solving"), naming_the_solver():
            return solve_passage(walk) if solver is None else exact_passage(walk, solver)
    # The exact method starts sooner without the engine.
    from ..engine.options import DEFAULT_WALKERS
    from ..engine.passage import sample_passage

    walkers = options.walkers or DEFAULT_WALKERS
    report.values |= {"walkers": walkers, "seed": options.seed, "device": platform}
    report.state(f"Sampling {walkers:,} ungated walkers a leg on the {platform}, with seed {options.seed}.")
    with report.progress("Sampling") as progress:
        return sample_passage(
            walk, walkers, options.seed, max_hops=options.max_hops, device=options.device, progress=progress
        )

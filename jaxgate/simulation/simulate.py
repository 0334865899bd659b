"""Direct simulation of the gated walk."""

from __future__ import annotations

from collections.abc import Callable

from ..base.types import Devices, Key, Progress
from ..engine.options import needs_tracing, refuse_host_options, run_options
from ..engine.traced import Limits
from ..model.gate import Gate
from ..model.passage import gate_on
from ..model.walk import Walk
from ..results.run import Run
from .eager_run import eager_run
from .request import Request, check_method, checked_rtol, checked_walkers
from .traced_run import traced_run


def simulate(
    walk: Walk,
    gate: Gate | None = None,
    walkers: int | None = None,
    key: Key = 0,
    *,
    max_time: float | None = None,
    max_hops: float | None = None,
    rtol: float | None = None,
    keep_times: bool = True,
    device: Devices = None,
    distributed: bool = False,
    lanes: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    checkpoint: Callable[[Run], None] | None = None,
    resume: Run | None = None,
    method: str = "hops",
    record: bool = False,
    scheme: str = "auto",
) -> Run:
    """Simulate gated walkers, exactly and with no time step.

    It works under `jit`, `vmap` and `grad`, over the weights, the gate, the waiting laws and the key. There
    it takes only `max_time`, `max_hops`, `lanes` and `scheme` of the keywords, and they and `walkers` must be
    plain values.

    Args:
        walk: The walk.
        gate: Its gate. With None the walkers are always reactive.
        walkers: The number of walkers, by default 100,000. With `rtol` it is the most that may run.
        key: A JAX key, or a seed.
        max_time: A walker is censored at this time.
        max_hops: A walker is censored after this many hops.
        rtol: The run goes on until the mean has this relative standard error.
        keep_times: Whether to keep each walker's time. Without the times, memory does not grow with the
            number of walkers. In a cluster job, only the processes that want the times need keep them.
        device: "cpu", "gpu", "tpu", or JAX devices.
        distributed: Whether to share the work among the processes of `jax.distributed`.
        lanes: How many walkers a thread steps at once.
        threads: The number of threads for each device. On one kind of device, the result does not depend on
            `device`, `distributed`, `lanes` or `threads`.
        progress: A function that is called now and then as progress(done, total).
        checkpoint: A function that is called now and then with a `Run` of the walkers that have finished.
        resume: A run that `checkpoint` was given. The simulation goes on from it, to the result of an
            unbroken run.
        method: "hops" to simulate the walk, or "exact" to draw the walkers from the solved law.
        record: Whether to count the time on each node and the hops along each edge, for `Run.occupancy`,
            `flux` and `pathways`. Every hop is then taken singly, and a key gives other walkers.
        scheme: How the walkers step: "hops", "uniformisation", "rate classes" or "product chain". With "auto"
            a cost model chooses, and `Run.explain` tells which and why. All are exact in distribution, but a
            key gives other walkers in each. One that does not suit the model is refused, with the reason.

    Returns:
        A `Run`.

    Examples:
        >>> run = jg.simulate(jg.Walk(jg.ring(8), start=4, target=0), None, 10_000)
        >>> abs(run.mean() - 16) < 4 * run.stderr()
        True
    """
    check_method(method, scheme, max_hops, record)
    options = run_options(walk, key, max_time, max_hops, device, lanes, threads)
    gate = gate_on(walk, gate)
    if needs_tracing(walk, gate, options):
        refuse_host_options(
            rtol=rtol is not None,
            keep_times=not keep_times,
            device=device is not None,
            distributed=distributed,
            threads=threads is not None,
            progress=progress is not None,
            checkpoint=checkpoint is not None,
            resume=resume is not None,
            method=method != "hops",
            record=record,
        )
        width = None if lanes is None else options.plan.pools[0]
        limits = Limits(checked_walkers(walkers, None), options.max_time, options.max_hops, width, scheme)
        return traced_run(walk, gate, limits, options.key)
    request = Request(
        walk=walk,
        gate=gate,
        options=options,
        walkers=checked_walkers(walkers, rtol),
        rtol=checked_rtol(rtol),
        keep_times=keep_times,
        distributed=distributed,
        progress=progress,
        checkpoint=checkpoint,
        resume=resume,
        method=method,
        scheme=scheme,
        record=record,
    )
    return eager_run(request)

"""Joining the job of a cluster, and leaving it."""

import os
import signal
import sys
import time
from collections.abc import Mapping

import jax

from .._errors import InputError

# A process that is silent for this many seconds is dead, and JAX ends the others.
_SILENCE = 30


def join_cluster(distributed: bool, coordinator: str | None, processes: int | None, rank: int | None) -> None:
    manual = coordinator, processes, rank
    if manual.count(None) not in (0, 3) or (coordinator and not distributed):
        raise InputError("--coordinator, --processes and --process-id go together, and with --distributed.")
    if not distributed:
        return
    try:
        jax.distributed.initialize(
            *manual,
            local_device_ids=None if coordinator else gpus_of_task(os.environ),
            cluster_detection_method="deactivate" if coordinator else None,
            coordinator_bind_address=coordinator,
            heartbeat_timeout_seconds=_SILENCE,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"--distributed found no cluster job ({error}). Outside one, give --coordinator, "
            "--processes and --process-id."
        ) from None
    # JAX takes over this signal, to report a pre-emption.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def gpus_of_task(environment: Mapping[str, str]) -> list[int] | None:
    """Among those that a Slurm task sees. JAX would take only the one at the task's place on its node,
    which does not exist once Slurm has bound GPUs to tasks, and leaves GPUs idle where tasks are fewer."""
    visible = [name for name in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    if not visible or "SLURM_LOCALID" not in environment or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    place, counts = int(environment["SLURM_LOCALID"]), list[int]()
    for group in environment.get("SLURM_STEP_TASKS_PER_NODE", "1").split(","):
        count, _, repeats = group.rstrip(")").partition("(x")
        counts += [int(count)] * int(repeats or 1)
    tasks = max(place + 1, counts[min(int(environment.get("SLURM_NODEID", 0)), len(counts) - 1)])
    is_bound = "SLURM_GPUS_PER_TASK" in environment or len(visible) < tasks
    return list(range(len(visible)) if is_bound else range(place, len(visible), tasks))


def abandon_cluster(status: int) -> None:
    """After a failure, JAX's farewell would wait for minutes on processes that may be gone."""
    if jax.distributed.is_initialized():
        sys.stdout.flush()
        sys.stderr.flush()
        # The first holds the coordinator, without which the others would abort before they say why.
        time.sleep(2 * (jax.process_index() == 0))
        os._exit(status)

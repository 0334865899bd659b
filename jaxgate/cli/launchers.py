"""What Open MPI and Slurm tell a process of its job, by the variables that they document."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from ..base.errors import InputError

Environment = Mapping[str, str]
# Unless the user names one, the port is among the last 4096, by the number of the job. That is JAX's choice.
_PORTS = range(2**16 - 2**12, 2**16)


class Launch(NamedTuple):
    processes: int
    rank: int
    place: int  # Among the processes of its node.
    neighbours: int  # The processes of its node, itself included.
    coordinator: str | None
    has_own_gpus: bool = False  # Whether the GPUs that it sees are bound to it alone.


def launch_in(environment: Environment) -> Launch | None:
    """Open MPI comes first: `mpirun` inside `sbatch` inherits variables of Slurm that are not its own."""
    try:
        if "OMPI_COMM_WORLD_RANK" in environment or "OMPI_COMM_WORLD_LOCAL_RANK" in environment:
            return _by_open_mpi(environment)
        return _by_slurm(environment) if "SLURM_LOCALID" in environment else None
    except ValueError as error:
        raise InputError(f"A variable of Slurm or Open MPI cannot be read: {error}.") from None


def _by_open_mpi(environment: Environment) -> Launch:
    def number(name: str, default: int) -> int:
        return int(environment.get(f"OMPI_COMM_WORLD_{name}", default))

    place = number("LOCAL_RANK", 0)
    # Open MPI 5 no longer gives the launcher's address.
    launcher = re.match(
        r"(\d+)\.\d+;tcp6?://(?:\[([^],]+)|([^,:]+))", environment.get("OMPI_MCA_orte_hnp_uri", "")
    )
    coordinator = None
    if launcher:
        coordinator = _address(
            environment, launcher[3] or f"[{launcher[2]}]", int(launcher[1]) // len(_PORTS)
        )
    return Launch(
        number("SIZE", 1), number("RANK", place), place, number("LOCAL_SIZE", place + 1), coordinator
    )


def _by_slurm(environment: Environment) -> Launch:
    counts = []
    for group in environment.get("SLURM_STEP_TASKS_PER_NODE", "1").split(","):
        count, _, repeats = group.rstrip(")").partition("(x")
        counts += [int(count)] * int(repeats or 1)
    place = int(environment["SLURM_LOCALID"])
    neighbours = max(place + 1, counts[min(int(environment.get("SLURM_NODEID", 0)), len(counts) - 1)])
    processes = int(environment.get("SLURM_STEP_NUM_TASKS", environment.get("SLURM_NTASKS", 1)))
    # The first of a list such as node[01-04,07]-ib,other. Outside `srun` there is no list.
    first = re.match(r"(?:[^,\[]|\[[^]]*\])+", environment.get("SLURM_STEP_NODELIST", ""))
    coordinator = None
    if first:
        host = re.sub(r"\[(\w+)[^]]*\]", r"\1", first[0])
        coordinator = _address(environment, host, int(environment.get("SLURM_JOB_ID", 0)))
    has_own_gpus = (
        "SLURM_GPUS_PER_TASK" in environment
        or "gpu" in environment.get("SLURM_TRES_PER_TASK", "")
        or environment.get("SLURM_GPU_BIND", "none").removeprefix("verbose,") != "none"
        or len(_visible_gpus(environment)) < neighbours
    )
    if environment.get("SLURM_GPU_BIND", "").endswith("none"):
        has_own_gpus = False
    return Launch(
        processes, int(environment.get("SLURM_PROCID", 0)), place, neighbours, coordinator, has_own_gpus
    )


def _address(environment: Environment, host: str, job: int) -> str:
    return f"{host}:{environment.get('JAX_COORDINATOR_PORT') or _PORTS[job % len(_PORTS)]}"


def _visible_gpus(environment: Environment) -> list[str]:
    return [name for name in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]


def gpus_of_task(environment: Environment) -> list[int] | None:
    """Among those that this process sees, or None if that is not known here.

    JAX would take only the one at the process's place on its node. That one does not exist once Slurm has
    bound GPUs to tasks, and it leaves GPUs idle where tasks are fewer.
    """
    launch = launch_in(environment)
    visible = len(_visible_gpus(environment))
    if launch is None or not visible or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    if launch.has_own_gpus:
        return list(range(visible))
    return list(range(launch.place, visible, launch.neighbours)) or [launch.place % visible]

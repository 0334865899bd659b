"""Joining the job of a cluster, and leaving it."""

import ipaddress
import os
import re
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from concurrent import futures

import jax

from ..base.errors import InputError
from .launchers import Environment, gpus_of_task, launch_in

# In seconds. A process that is silent for the first is dead, and JAX ends the others.
_SILENCE = 30
_PATIENCE = 300  # For all processes to start.
_joining = threading.Event()
_is_first = threading.Event()


def join_cluster(distributed: bool, coordinator: str | None, processes: int | None, rank: int | None) -> None:
    environment = os.environ
    launch = launch_in(environment) if distributed else None
    is_given = (coordinator, processes, rank) != (None, None, None)
    if (is_given and not distributed) or (processes is None) != (rank is None):
        raise _incomplete()
    if not distributed:
        return
    coordinator = (
        coordinator or environment.get("JAX_COORDINATOR_ADDRESS") or (launch and launch.coordinator) or None
    )
    gpus = gpus_of_task(environment)
    if launch is not None and processes is None:
        processes = launch.processes
        rank = launch.rank
        if gpus is None and launch.neighbours > 1 and "JAX_LOCAL_DEVICE_IDS" not in environment:
            gpus = [launch.place]
    if processes is not None and coordinator is None:
        raise _incomplete()
    if processes is not None and rank is not None and rank >= processes:
        raise InputError(f"--process-id counts from 0, so it must be below --processes, {processes}.")
    bind = None if coordinator is None else bind_address(coordinator, environment)
    if bind is not None and rank == 0:
        _check_free(bind)
        _is_first.set()
    _interruptibly(
        lambda: jax.distributed.initialize(
            coordinator,
            processes,
            rank,
            local_device_ids=gpus,
            # JAX knows further kinds of cluster, such as Kubernetes and TPU pods.
            cluster_detection_method=None if processes is None else "deactivate",
            coordinator_bind_address=bind,
            heartbeat_timeout_seconds=_SILENCE,
            # When this passes JAX aborts the process, so the wait ends here first.
            initialization_timeout=_PATIENCE + _SILENCE,
        )
    )


def _incomplete() -> InputError:
    return InputError(
        "--coordinator, --processes and --process-id go together, and with --distributed. Under srun or "
        "mpirun, --coordinator alone serves, and it is needed where the launcher gives no address."
    )


def _host_and_port(address: str) -> tuple[str, int]:
    parts = re.fullmatch(r"(?:\[(.+)\]|([^:\s]+)):([0-9]{1,5})", address)
    if not parts or not 0 < int(parts[3]) < 2**16:
        raise InputError(
            f"The coordinator must be HOST:PORT, with a port from 1 to 65535, and not {address!r}."
        )
    return parts[1] or parts[2], int(parts[3])


def bind_address(coordinator: str, environment: Environment) -> str:
    """Where the first process listens: on the coordinator's own address, if others can reach that."""
    host, port = _host_and_port(coordinator)
    if environment.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return environment["JAX_COORDINATOR_BIND_ADDRESS"]
    try:
        addresses = [str(entry[4][0]) for entry in socket.getaddrinfo(host, port)]
    except (OSError, UnicodeError):
        raise InputError(f"The coordinator's host, {host!r}, is not known.") from None
    # Debian gives a machine's own name the address 127.0.1.1, which no other machine can reach.
    is_name = host not in addresses and host != "localhost"
    is_local = any(ipaddress.ip_address(address.partition("%")[0]).is_loopback for address in addresses)
    return f"[::]:{port}" if is_name and is_local else coordinator


def _check_free(address: str) -> None:
    """JAX would crash, or share the port with another job."""
    host, port = _host_and_port(address)
    try:
        family, kind, _, _, place = socket.getaddrinfo(
            "0.0.0.0" if host == "::" else host, port, type=socket.SOCK_STREAM
        )[0]
        with socket.socket(family, kind) as probe:
            # A connection of an earlier job may linger on the port, which is no obstacle.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
            probe.bind(place)
    except OSError as error:
        raise InputError(
            f"Process 0 cannot listen on {address}: {error.strerror}. Give --coordinator a free port on the "
            "host of process 0, or set JAX_COORDINATOR_BIND_ADDRESS."
        ) from None


def _interruptibly(initialize: Callable[[], None]) -> None:
    """JAX waits for the other processes without looking at signals, so it does that on another thread."""
    done = futures.Future[None]()

    def work() -> None:
        try:
            initialize()
        except Exception as error:
            done.set_exception(error)
        else:
            done.set_result(None)

    _joining.set()
    threading.Thread(target=work, daemon=True).start()
    deadline = time.monotonic() + _PATIENCE
    while futures.wait([done], timeout=0.2).not_done:
        if time.monotonic() > deadline:
            raise InputError(f"Not all processes of the job have joined within {_PATIENCE} seconds.")
    try:
        done.result()
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"--distributed found no cluster job ({error}). Outside one, give --coordinator, "
            "--processes and --process-id."
        ) from None
    # JAX takes over this signal, to report a pre-emption.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def abandon_cluster(status: int) -> None:
    """After a failure, JAX's farewell would wait for minutes on processes that may be gone."""
    if _joining.is_set():
        sys.stdout.flush()
        sys.stderr.flush()
        # The first holds the coordinator, without which the others would abort before they say why.
        time.sleep(2 if _is_first.is_set() else 0)
        os._exit(status)

"""The devices and the processes that work is spread over."""

import contextlib
import os
import re
import zlib
from typing import Any, NamedTuple

import jax

from .._arrays import count
from .._errors import InputError, argument, log
from .._placement import default_platform

_FIRST_PORT, _PORTS = 61440, 4096  # The range in which JAX picks a job's port.


def use_all_cores(cores: int | None = None) -> None:
    """Give JAX one CPU device per core, so that sweeps use them all. Call it before any other use of JAX.

    With a GPU or TPU it has no effect on sweeps, which use those.

    Args:
        cores: How many. The default is all that this process may run on.
    """
    if cores is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = count(cores, "cores")
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        if (started := jax.local_device_count("cpu")) != cores:
            raise InputError(
                f"JAX has already started with {started} CPU device(s). Call use_all_cores() before you use JAX."
            ) from None


def start_cores(cores: int | None = None) -> None:
    """`use_all_cores`, unless JAX has started. It cannot be done or undone later."""
    with contextlib.suppress(InputError):
        use_all_cores(cores)


def local_devices(cores: int | None = None) -> list[Any]:
    """This process's devices of the default device's platform, and of CPU devices no more than `cores`."""
    devices = jax.local_devices(backend=default_platform())
    if cores is None or devices[0].platform != "cpu":
        return devices
    if cores > len(devices):
        log.warning(
            f"JAX has started with {len(devices)} CPU device(s). For more, call use_all_cores() before you use it."
        )
    return devices[:cores]


class _Task(NamedTuple):
    """This process's place in a launcher's job. `neighbours` counts those on its machine, itself included."""

    launcher: str
    processes: int
    process_id: int
    local_id: int
    neighbours: int | None


def join_processes(coordinator: str | None = None, processes: int | None = None, process_id: int | None = None) -> None:
    """Make one JAX of several processes. Each calls this before any other use of JAX. Later calls do nothing.

    It adds two things to `jax.distributed.initialize`. That does not detect Open MPI 5 (from JAX 0.12, only with
    mpi4py). And it gives the i-th task of a machine its i-th GPU, which a task that Slurm has bound to one cannot see.

    Args:
        coordinator: HOST:PORT where process 0 listens. The default comes from Slurm or Open MPI.
        processes, process_id: How many there are, and which this is. The defaults come from there too.
    """
    _check_arguments(coordinator, processes, process_id)
    if jax.distributed.is_initialized():
        return
    task, options = _find_task(), dict[str, Any]()
    if processes is None and task is not None:
        processes, process_id = task.processes, task.process_id
        options = {"local_device_ids": _choose_gpus(task), "cluster_detection_method": task.launcher}
        if coordinator is None and task.launcher == "ompi" and "OMPI_MCA_orte_hnp_uri" not in os.environ:
            address = os.environ.get("JAX_COORDINATOR_ADDRESS") or _address_under_open_mpi_5(task)
            options |= {"coordinator_address": address, "cluster_detection_method": "deactivate"}
            coordinator = address if address.startswith("127.") else None
    if coordinator is not None:
        if processes is None:
            raise InputError(
                f"{argument('coordinator')} needs {argument('processes')} and {argument('process_id')}, "
                "unless srun or mpirun starts the command."
            )
        # With no bind address the coordinator would listen on every interface.
        options |= dict.fromkeys(("coordinator_address", "coordinator_bind_address"), coordinator)
        options["cluster_detection_method"] = "deactivate"
    # That service would catch the scheduler's SIGTERM, and the process would run on.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(num_processes=processes, process_id=process_id, **options)
    except ValueError:
        if options:
            raise
        raise InputError(
            f"{argument('distributed', True)} found no Slurm or Open MPI job. "
            f"Start the command with srun or mpirun, or give {argument('coordinator')}."
        ) from None


def _check_arguments(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    if (processes is None) != (process_id is None) or (processes is not None and coordinator is None):
        names = ", ".join(map(argument, ("coordinator", "processes")))
        raise InputError(f"{names} and {argument('process_id')} go together. Give all three or none.")
    if processes is not None:
        count(processes, argument("processes"))
        if count(process_id, argument("process_id"), 0) >= processes:
            raise InputError(f"{argument('process_id')} must be below {argument('processes')}, which is {processes}.")
    if coordinator is not None and not ((port := re.fullmatch(r"\S+:(\d+)", coordinator)) and 0 < int(port[1]) < 2**16):
        raise InputError(f"{argument('coordinator')} is {coordinator!r}. Give HOST:PORT, such as node1:50000.")


def _find_task() -> _Task | None:
    """Open MPI comes first: under mpirun in a Slurm job, Slurm's variables describe mpirun's daemons."""
    names = [f"OMPI_COMM_WORLD_{name}" for name in ("SIZE", "RANK", "LOCAL_RANK", "LOCAL_SIZE")]
    if all(name in os.environ for name in names):
        return _Task("ompi", *(int(os.environ[name]) for name in names))
    names = ["SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"]
    if all(name in os.environ for name in (*names, "SLURM_JOB_ID", "SLURM_STEP_NODELIST")):
        processes, process_id, local_id = (int(os.environ[name]) for name in names)
        even = re.fullmatch(r"(\d+)(\(x\d+\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
        return _Task("slurm", processes, process_id, local_id, int(even[1]) if even else None)
    return None


def _address_under_open_mpi_5(task: _Task) -> str:
    """A job is named like prterun-HOST-PID@1 after its mpirun. As under Open MPI 4, process 0 must be on that host."""
    job = os.environ.get("PMIX_NAMESPACE", "")
    port = os.environ.get("JAX_COORDINATOR_PORT") or _FIRST_PORT + zlib.crc32(job.encode()) % _PORTS
    if task.neighbours == task.processes:
        return f"127.0.0.1:{port}"
    launch, here = re.fullmatch(r"\w+-(.+)-\d+@\d+", job), os.environ.get("PMIX_HOSTNAME")
    if launch is None or (task.process_id == 0 and here and here.split(".")[0] != launch[1].split(".")[0]):
        raise InputError(
            "Open MPI does not tell the other processes where process 0 runs, unless that is on mpirun's own machine. "
            f"Add {argument('coordinator', 'HOST:PORT')} with the job's first host."
        )
    return f"{launch[1]}:{port}"


def _choose_gpus(task: _Task) -> list[int] | None:
    """This task's share of the GPUs that it sees, counted from 0. None leaves the choice to JAX."""
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    listed = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if not listed:
        return None if task.neighbours == 1 else [task.local_id]
    visible = listed.count(",") + 1
    asked = re.search(r"(\d+)$", os.environ.get("SLURM_GPUS_PER_TASK", ""))  # Like "2" or "a100:2".
    share = min(visible, max(1, int(asked[1]) if asked else visible // (task.neighbours or visible)))
    return sorted((task.local_id * share + offset) % visible for offset in range(share))

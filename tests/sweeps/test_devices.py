"""What JAX is told under each launcher. Its `initialize` is replaced, so nothing listens or connects."""

import os

import jax
import pytest

from hoopejax import InputError
from hoopejax.sweeps._devices import join_processes


def open_mpi_5(rank, local_rank, size=4, local_size=2, host="gpu-a1"):
    values = {"SIZE": size, "RANK": rank, "LOCAL_RANK": local_rank, "LOCAL_SIZE": local_size}
    variables = {f"OMPI_COMM_WORLD_{name}": value for name, value in values.items()}
    return variables | {"PMIX_NAMESPACE": "prterun-gpu-a1-14008@1", "PMIX_HOSTNAME": host}


def slurm(local_id, per_node="4(x2)"):
    values = {"JOB_ID": 7, "STEP_NODELIST": "n[1-2]", "NTASKS": 8, "PROCID": 4 + local_id, "LOCALID": local_id}
    return {f"SLURM_{name}": value for name, value in (values | {"STEP_TASKS_PER_NODE": per_node}).items()}


@pytest.fixture
def told(monkeypatch):
    def join(environment, *arguments):
        given = {}

        def initialize(**options):
            if options["num_processes"] is None:
                raise ValueError("coordinator_address should be defined.")
            given.update(options)

        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", {name: str(value) for name, value in environment.items()})
            patch.setattr(jax.distributed, "initialize", initialize)
            join_processes(*arguments)
        return given

    return join


def test_open_mpi_5_meets_on_the_launchers_host_even_inside_a_slurm_job(told):
    first, last = told(open_mpi_5(0, 0) | slurm(0)), told(open_mpi_5(3, 1, host="gpu-a2") | slurm(0))
    assert first["coordinator_address"] == last["coordinator_address"]
    assert first["coordinator_address"].startswith("gpu-a1:6")
    assert (last["num_processes"], last["process_id"], last["local_device_ids"]) == (4, 3, [1])
    assert last["cluster_detection_method"] == "deactivate"


def test_open_mpi_5_on_one_machine_listens_on_loopback_alone(told):
    options = told(open_mpi_5(1, 1, size=2) | {"JAX_COORDINATOR_PORT": 50000})
    assert options["coordinator_address"] == options["coordinator_bind_address"] == "127.0.0.1:50000"


def test_a_coordinator_alone_takes_the_rest_from_the_launcher(told):
    options = told(open_mpi_5(0, 0, host="gpu-b7"), "gpu-b7:50000")
    assert (options["coordinator_address"], options["num_processes"], options["process_id"]) == ("gpu-b7:50000", 4, 0)


def test_jax_finds_the_coordinator_under_slurm_and_open_mpi_4(told):
    older = open_mpi_5(1, 1) | {"OMPI_MCA_orte_hnp_uri": "1531576320.0;tcp://127.0.0.1:34911"}
    for environment, launcher in ((slurm(2), "slurm"), (older, "ompi")):
        options = told(environment)
        assert options["cluster_detection_method"] == launcher
        assert "coordinator_address" not in options


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (slurm(3) | {"CUDA_VISIBLE_DEVICES": "3", "SLURM_GPUS_PER_TASK": 1}, [0]),
        (slurm(3) | {"CUDA_VISIBLE_DEVICES": "GPU-5d2e"}, [0]),
        (slurm(3) | {"ROCR_VISIBLE_DEVICES": "6,7", "SLURM_GPUS_PER_TASK": "mi250:2"}, [0, 1]),
        (slurm(3) | {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_PER_TASK": 1}, [3]),
        (slurm(3) | {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, [3]),
        (slurm(3) | {"CUDA_VISIBLE_DEVICES": "0,1"}, [1]),
        (slurm(1, "3,2") | {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [1]),
        (slurm(0, "1(x8)") | {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [0, 1, 2, 3]),
        (slurm(3) | {"CUDA_VISIBLE_DEVICES": "0", "JAX_LOCAL_DEVICE_IDS": "0"}, None),
        (open_mpi_5(1, 1) | {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [2, 3]),
    ],
)
def test_a_task_takes_its_share_of_the_gpus_that_it_sees(told, environment, gpus):
    assert told(environment)["local_device_ids"] == gpus


@pytest.mark.parametrize(
    ("environment", "arguments", "message"),
    [
        ({}, (), "found no Slurm or Open MPI job"),
        ({"SLURM_JOB_ID": 7, "SLURM_NTASKS": 8}, (), "with srun"),
        ({}, ("127.0.0.1:50000",), "needs processes and process_id"),
        ({}, (None, 2, 0), "go together"),
        ({}, ("127.0.0.1:50000", 2, 2), "must be below"),
        ({}, ("127.0.0.1", 2, 0), "Give HOST:PORT"),
        (open_mpi_5(0, 0, host="gpu-b7"), (), "job's first host"),
    ],
)
def test_what_cannot_work_is_refused(told, environment, arguments, message):
    with pytest.raises(InputError, match=message):
        told(environment, *arguments)

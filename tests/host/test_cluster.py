import os
from unittest.mock import Mock

import jax
import pytest

from cstr_jax.host.cluster import join_job

MPIRUN = {
    "OMPI_COMM_WORLD_SIZE": "4",
    "OMPI_COMM_WORLD_RANK": "3",
    "OMPI_COMM_WORLD_LOCAL_RANK": "1",
}


@pytest.fixture
def initialize(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(jax.distributed, "initialize", Mock())
    return jax.distributed.initialize


def test_open_mpi_5_joins_at_the_given_address(initialize):
    os.environ.update(MPIRUN, JAX_COORDINATOR_ADDRESS="localhost:29500")
    join_job()
    initialize.assert_called_once_with(
        "localhost:29500", 4, 3, [1], cluster_detection_method="deactivate"
    )


@pytest.mark.parametrize(
    "variables",
    [
        {},
        MPIRUN | {"OMPI_MCA_orte_hnp_uri": "1"},
        MPIRUN | {"SLURM_NTASKS": "4", "SLURM_PROCID": "3"},
    ],
)
def test_what_jax_detects_is_left_to_it(initialize, variables):
    os.environ.update(variables)
    join_job()
    initialize.assert_called_once_with()


@pytest.mark.parametrize(
    "variables",
    [
        MPIRUN,
        MPIRUN | {"SLURM_NTASKS": "2", "SLURM_PROCID": "1"},
        MPIRUN | {"JAX_COORDINATOR_ADDRESS": "localhost"},
    ],
)
def test_open_mpi_5_without_an_address_is_refused_at_once(initialize, variables):
    os.environ.update(variables)
    with pytest.raises(ValueError, match="JAX_COORDINATOR_ADDRESS.*HOST:PORT"):
        join_job()
    initialize.assert_not_called()


def test_no_job_at_all_is_explained(initialize):
    initialize.side_effect = ValueError("coordinator_address should be defined.")
    with pytest.raises(ValueError, match="cannot find the job's other processes.*srun.*mpirun"):
        join_job()

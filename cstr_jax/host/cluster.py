"""Joining the other processes of a job."""

import os
import re

import jax

_REMEDY = (
    "start it with Slurm's srun or with Open MPI's mpirun. From Open MPI 5 on, name the host of "
    "rank 0 and a free port: mpirun -x JAX_COORDINATOR_ADDRESS=HOST:PORT ..."
)


def join_job() -> None:
    """`jax.distributed.initialize`, also under Open MPI 5, which JAX does not detect."""
    get = os.environ.get
    address = get("JAX_COORDINATOR_ADDRESS")
    if address is not None and not re.fullmatch(r".+:\d+", address):
        raise ValueError(f"JAX_COORDINATOR_ADDRESS must be HOST:PORT, got {address!r}")
    size, rank, local = (get(f"OMPI_COMM_WORLD_{n}") for n in ("SIZE", "RANK", "LOCAL_RANK"))
    try:
        # JAX knows Open MPI by a variable of the ORTE runtime, which version 5 does not have.
        if size and rank and not get("OMPI_MCA_orte_hnp_uri"):
            if address:
                devices = None if get("JAX_LOCAL_DEVICE_IDS") or not local else [int(local)]
                jax.distributed.initialize(
                    address, int(size), int(rank), devices, cluster_detection_method="deactivate"
                )
                return
            # Inside an allocation JAX would believe Slurm, and wait for processes that never come.
            if (get("SLURM_NTASKS"), get("SLURM_PROCID")) != (size, rank):
                raise ValueError("JAX_COORDINATOR_ADDRESS is not set")
        jax.distributed.initialize()
    except ValueError as error:
        reason = str(error).rstrip(".")
        raise ValueError(f"cannot find the job's other processes ({reason}); {_REMEDY}") from None

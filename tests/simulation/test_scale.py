"""Several devices and processes need a JAX of their own, so these start Python again."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import output_of, start_python

pytestmark = pytest.mark.slow

STUDY = """
import json, sys, jax
if len(sys.argv) > 2:
    address = "127.0.0.1:" + sys.argv[2]
    jax.distributed.initialize(
        address, 2, int(sys.argv[3]), coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
import cstr_jax as cj
from tests.support import COST, PI, lag, lag_mpc
folder, loop = sys.argv[1], (lag(), PI, COST, 0)
results = {
    "values": cj.monte_carlo(*loop, 1301, checkpoint=folder + "/runs").values.tolist(),
    "again": cj.monte_carlo(*loop, 1301, checkpoint=folder + "/runs").values.tolist(),
    "one": cj.monte_carlo(*loop, 1).values.tolist(),
    "mpc": cj.monte_carlo(lag(), lag_mpc(), COST, 0, 700).values.tolist(),
    "costs": cj.tune_grid(*loop, {"kp": [0.3, 0.6, 1, 2, 3]}, 777, race=True).costs.tolist(),
    "tuned": cj.tune_gradient(*loop, runs=700, fresh_runs=300).cost,
}
print(json.dumps({"devices": jax.device_count(), **results}))
"""


def results_of(process):
    return json.loads(output_of(process).splitlines()[-1])


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return results_of(start_python(STUDY, tmp_path_factory.mktemp("alone")))


def assert_same(results, alone, devices):
    assert results.pop("devices") == devices
    for name, values in results.items():
        np.testing.assert_allclose(values, alone[name], rtol=1e-5, err_msg=name)


def test_three_devices_give_the_results_of_one(tmp_path, alone):
    assert_same(results_of(start_python(STUDY, tmp_path, JAX_NUM_CPU_DEVICES="3")), alone, 3)


def test_two_processes_give_the_results_of_one_and_only_the_first_writes(tmp_path, alone):
    # Gloo listens on the address of the host's name.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this host's name does not resolve to a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    processes = [start_python(STUDY, tmp_path / str(rank), port, rank) for rank in (0, 1)]
    with ThreadPoolExecutor() as pool:  # each waits for the other, so both pipes must be read
        for results in pool.map(results_of, processes):
            assert_same(results, alone, 2)
    assert [path.name for path in tmp_path.iterdir()] == ["0"]

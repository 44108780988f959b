"""CPU time in a kernel over that through XLA, on either side of the rule in `compiler/cost.py`."""

import os
import time
from functools import partial
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import cstr_jax as cj
from cstr_jax.compiler import translation
from cstr_jax.compiler.probe import SWITCH

PI = cj.PI(0.5, 0.2)


def network(width, depth):
    def drift(t, x, u, net):
        return jnp.array([u[0], x[0]]) - x + 0.1 * net(jnp.concatenate([x, u]))

    net = eqx.nn.MLP(3, 2, width, depth, activation=jnp.tanh, key=jax.random.key(0))
    plant = cj.Plant(drift, lambda *_: 0.05 * jnp.eye(2), lambda t, x, p: x[1], params=net)
    return cj.Scenario(plant, np.zeros(2), 1.0, 0.5, 50, substeps=4)


def dense(states):
    def drift(t, x, u, p):
        return p["A"] @ x + u[0]

    A = np.random.default_rng(0).normal(size=(states, states)) / states - np.eye(states)
    plant = cj.Plant(drift, None, lambda t, x, p: x[0], params={"A": A}, measurement_cov=0.01)
    return cj.Scenario(plant, np.zeros(states), 1.0, 0.5, 50, substeps=4)


LOOPS = {
    **{f"network {w} x 2": partial(network, w, 2) for w in (32, 64, 96, 128, 256)},
    **{f"network {w} x {d}": partial(network, w, d) for w, d in ((48, 6), (96, 6), (1024, 1))},
    **{f"dense {n}": partial(dense, n) for n in (50, 100, 200)},
}


def seconds(scenario, runs, gradient):
    def cost(params, keys):
        mine = scenario.replace(plant=scenario.plant.replace(params=params))
        return jax.vmap(lambda key: cj.TrackingCost()(cj.simulate(mine, PI, key)))(keys).mean()

    function = eqx.filter_jit(eqx.filter_grad(cost) if gradient else cost)
    arguments, times = (scenario.plant.params, jax.random.split(jax.random.key(0), runs)), []
    for _ in range(4):
        start = time.process_time()
        jax.block_until_ready(function(*arguments))
        times.append(time.process_time() - start)
    return min(times)


def ratio(make, runs, gradient):
    """Each call of `make` gives new functions, so the switch is read again."""
    with mock.patch.object(translation, "is_faster_by_xla", return_value=False):
        in_a_kernel = seconds(make(), runs, gradient)
    with mock.patch.dict(os.environ, {SWITCH: "0"}):
        return in_a_kernel / seconds(make(), runs, gradient)


def main(names=LOOPS):
    print(f"{'loop':18}{'256 runs':>10}{'gradient, 32':>14}  path")
    for name in names:
        make = LOOPS[name]
        path = cj.execution_path(make(), PI)["substeps"]
        ratios = f"{ratio(make, 256, False):10.2f}{ratio(make, 32, True):14.2f}"
        print(f"{name:18}{ratios}  {path}", flush=True)


if __name__ == "__main__":
    main()

"""The matched MPC written again in NumPy for DAQP. It is a peer here and an oracle in the tests."""

from typing import Any

import daqp
import numpy as np

_NO_LIMIT = 1e30


def feedback_form(mpc: Any) -> tuple[np.ndarray, ...]:
    """A, B, K and Cz in deviations, for the state x, or (x, integral) under a PI."""
    model, law = mpc.model, mpc.controller
    if hasattr(law, "gain"):
        return model.A, model.B, law.gain, model.Cz
    inputs, step = model.B.shape[1], model.sample_time
    kp, ki = (gain if gain.ndim == 2 else gain * np.eye(inputs) for gain in (law.kp, law.ki))
    K = np.hstack([(kp + step * ki) @ model.C, -np.eye(inputs)])
    windup = step * law.kaw * np.eye(inputs)
    A = np.block([[model.A, 0 * model.B], [-step * ki @ model.C, np.eye(inputs)]])
    A += np.vstack([0 * model.B, windup]) @ K
    return A, np.vstack([model.B, windup]), K, np.pad(model.Cz, ((0, 0), (0, inputs)))


class CondensedMPC:
    """For an MPC with stated slack weights, whose setpoint and bias are the model's own.

    The variables are the departures from the law and one slack for each limited output and
    sample, scaled to make the Hessian the identity, which is DAQP's best case.
    """

    def __init__(self, mpc: Any) -> None:
        A, B, self.K, Cz = feedback_form(mpc)
        model, law, horizon, (states, inputs) = mpc.model, mpc.controller, mpc.horizon, B.shape
        self.u_rest, self.unscale = model.u, np.linalg.inv(np.linalg.cholesky(2 * mpc.Gamma)).T
        # Each signal is a matrix that acts on (state, previous input, departures).
        known, free = states + inputs, horizon * inputs
        x, previous = np.eye(states, known + free), np.eye(inputs, known + free, states)
        hard, soft = [], []
        for k in range(horizon):
            u = self.unscale @ np.eye(inputs, known + free, known + k * inputs) - self.K @ x
            x = A @ x + B @ u
            hard += zip(u, law.u_min - model.u, law.u_max - model.u, strict=True)
            if law.rate_max is not None:
                move = law.rate_max * model.sample_time + 0 * model.u
                hard += zip(u - previous, -move, move, strict=True)
            previous = u
            low = (-np.inf if mpc.z_min is None else mpc.z_min) - model.z
            high = (np.inf if mpc.z_max is None else mpc.z_max) - model.z
            soft += [
                row for row in zip(Cz @ x, low, high, strict=True) if np.isfinite(row[1:]).any()
            ]
        self._assemble(hard, soft, known, mpc)

    def _assemble(self, hard: list[Any], soft: list[Any], known: int, mpc: Any) -> None:
        unit = 1 / np.sqrt(2 * mpc.slack_quadratic)
        rows = [(row, np.zeros(len(soft)), low, high) for row, low, high in hard]
        for slack, (row, low, high) in zip(unit * np.eye(len(soft)), soft, strict=True):
            rows += [(row, slack, low, np.inf)] if np.isfinite(low) else []
            rows += [(row, -slack, -np.inf, high)] if np.isfinite(high) else []
        signals, slacks, low, high = map(np.array, zip(*rows, strict=True))
        self.rows, free = np.hstack([signals[:, known:], slacks]), signals.shape[1] - known
        self.linear = np.pad(np.full(len(soft), mpc.slack_linear * unit), (free, 0))
        # DAQP reads the first bounds as those of the variables themselves.
        size = len(self.linear)
        self.shift = np.vstack([np.zeros((size, known)), signals[:, :known]])
        low = np.concatenate([np.full(free, -np.inf), np.zeros(len(soft)), low])
        high = np.concatenate([np.full(size, np.inf), high])
        self.low, self.high = np.maximum(low, -_NO_LIMIT), np.minimum(high, _NO_LIMIT)

    def bounds(self, state: np.ndarray, previous: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The upper and lower bounds, for a state in deviations and an absolute previous input."""
        before = 0 * self.u_rest if previous is None else previous - self.u_rest
        shift = self.shift @ np.concatenate([state, before])
        return self.high - shift, self.low - shift

    def move(self, state: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """For one state and its solution, or for a row of each."""
        return self.u_rest - state @ self.K.T + solution[..., : len(self.K)] @ self.unscale.T

    def solve(self, state: np.ndarray, previous: Any = None) -> np.ndarray:
        """The first move from a cold start with tight tolerances; NaN if DAQP gives up."""
        solution, _, flag, _ = daqp.solve(
            np.eye(len(self.linear)),
            self.linear,
            self.rows,
            *self.bounds(state, previous),
            primal_tol=1e-10,
            iter_limit=10_000,
            cycle_tol=100,
        )
        return self.move(state, solution) if flag > 0 else np.nan * self.u_rest

    def warm_model(self) -> Any:
        """A `daqp.Model` that keeps its working set between calls."""
        model = daqp.Model()
        model.setup(np.eye(len(self.linear)), self.linear, self.rows, self.high, self.low)
        return model

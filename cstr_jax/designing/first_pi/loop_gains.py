"""The gains of separate PI or PID loops as plain arrays, for a search on linear models."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cstr_jax.control.pid import PI, PID


class Gains(NamedTuple):
    """Each has an entry for each loop on its last axis. A PI has zeros for the last two."""

    kp: np.ndarray
    ki: np.ndarray
    kd: np.ndarray
    filter_time: np.ndarray

    @classmethod
    def of(cls, law: PI, loops: int = 1) -> "Gains":
        """From a controller whose gains are no matrices."""
        return cls(*(getattr(law, name, 0.0) + np.zeros(loops) for name in cls._fields))

    def on(self, blank: PI) -> PI:
        """A controller with these gains, and with the limits, bias and pairing of `blank`."""
        return self.as_pid(blank) if self.kd.any() else blank.replace(kp=self.kp, ki=self.ki)

    def as_pid(self, blank: PI) -> PID:
        rest = {field.name: getattr(blank, field.name) for field in dataclasses.fields(blank)}
        return PID(**rest | self._asdict())

    def loop(self, index: int) -> "Gains":
        return Gains(*(each[[index]] for each in self))

    def scaled(self, share: float | np.ndarray, slower: float = 1.0) -> "Gains":
        return Gains(share * self.kp, share * self.ki * slower, share * self.kd, self.filter_time)

    def response(self, angles: np.ndarray, sample_time: float) -> np.ndarray:
        """From the error to the input, with an axis for the `angles` before that of the loops."""
        rate = (-np.expm1(-1j * angles) / sample_time)[:, None]
        kp, ki, kd, filter_time = (each[..., None, :] for each in self)
        found = kp + ki * (1 / rate)
        return found + kd * rate / (1 + filter_time * rate) if kd.any() else found

    def noise_gain(self, sample_time: float) -> np.ndarray:
        """The input's standard deviation for white noise of 1, without the integral's drift."""
        kick = self.kd / (self.filter_time + sample_time)
        recoil = kick * np.sqrt(sample_time / (2 * self.filter_time + sample_time))
        return np.hypot(self.kp + sample_time * self.ki + kick, recoil)

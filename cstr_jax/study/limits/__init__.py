"""Choose the MPC's open settings so that it keeps its limits, and explain it where it cannot."""

from cstr_jax.study.limits.candidates import check_settings
from cstr_jax.study.limits.choice import Choice, choose_mpc
from cstr_jax.study.limits.diagnosis import explain

__all__ = ["Choice", "check_settings", "choose_mpc", "explain"]

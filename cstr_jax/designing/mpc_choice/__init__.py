"""Choose the MPC's open settings so that it keeps its limits, and explain it where it cannot."""

from cstr_jax.designing.mpc_choice.choice import Choice, choose_mpc, first_to_be_tried
from cstr_jax.designing.mpc_choice.diagnosis import explain
from cstr_jax.designing.mpc_choice.settings import check_settings

__all__ = ["Choice", "check_settings", "choose_mpc", "explain", "first_to_be_tried"]

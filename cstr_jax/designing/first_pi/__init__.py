"""What `design` chooses where the user leaves it open: pairing, gains and objective."""

from cstr_jax.designing.first_pi.opening import Start, choose_start

__all__ = ["Start", "choose_start"]

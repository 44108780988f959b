"""Transfer functions, their noise and their uncertainty from recordings, in NumPy and SciPy."""

from cstr_jax.identification.estimation.estimator import Estimation, estimate
from cstr_jax.identification.estimation.forms import FORMS
from cstr_jax.identification.estimation.search import Candidate
from cstr_jax.identification.estimation.validation import free_run

__all__ = ["FORMS", "Candidate", "Estimation", "estimate", "free_run"]

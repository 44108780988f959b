"""Transfer functions, their noise and their uncertainty from recordings, in NumPy and SciPy."""

from cstr_jax.identification.estimation.estimate_outputs import Candidate, Estimation, estimate
from cstr_jax.identification.estimation.forms import FORMS
from cstr_jax.identification.estimation.validation import false_readings, free_run, judged

__all__ = ["FORMS", "Candidate", "Estimation", "estimate", "false_readings", "free_run", "judged"]

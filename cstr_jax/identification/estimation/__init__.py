"""Transfer functions, their noise and their uncertainty from recordings, in NumPy and SciPy.

Each output is fitted on its own:

1. The response to the held input is exact at any times, so a dead time is any fraction of a sample.
   A fast first-order path that answers in the row of the move has a dead time of 0.
2. Each recording has its own offset. Its start is fitted if the data show that it is not at rest.
3. The residuals are white noise, a first-order drift, and a trend if the data show one. They are
   fitted by restricted likelihood, which allows for the drift that the model absorbs.
4. BIC under that noise chooses the forms, one path at a time. An integrator, an oscillation or a
   motion too slow for the test must win clearly. A long record is searched on about 4,000 rows.
5. The likeliest model is right under drift and feedback, and the best free run where the plant has
   none of the forms. The free run is kept if its error is 1.1 times smaller and the difference is
   slight, or if the checks find a misfit and it predicts unseen thirds of the data better.
6. Intervals average the linearised error over the noises that the data allow, and are widened for
   rounded readings and for few independent stretches of drift. The dead time's is from the profile
   likelihood. Those of gain and dead time span the other forms that score as well.
7. The checks use a cross-validated flexible baseline, regressors for unequal gains, and Granger's
   test for feedback.
"""

from cstr_jax.identification.estimation.estimate_outputs import Candidate, Estimation, estimate
from cstr_jax.identification.estimation.forms import FORMS
from cstr_jax.identification.estimation.validation import false_readings, free_run, judged

__all__ = ["FORMS", "Candidate", "Estimation", "estimate", "false_readings", "free_run", "judged"]

"""The one learning loop, the surrogates that it keeps, and the targets that it runs for."""

from uqlearn.learning._cheap_problem import cheap_boundary, cheap_problem, with_error
from uqlearn.learning._leg import Watcher
from uqlearn.learning._log import Batch, Draw, RunLog, key_of
from uqlearn.learning._loop import Loop, check_rules, learn
from uqlearn.learning._state import Acquisition, State, StoppingRule, Target, even_design
from uqlearn.learning._whole_range import WholeRange
from uqlearn.learning.boundary._correction import Correction, would_do_better
from uqlearn.learning.boundary._measure import Measurement
from uqlearn.learning.boundary._pool import POOL_POINTS, Pool, learn_proposal, subsample
from uqlearn.learning.boundary._quantile import Margins, QuantileBoundary
from uqlearn.learning.boundary._survey import Survey
from uqlearn.learning.boundary._target import Boundary, tolerance_of
from uqlearn.learning.boundary._verdict import MAX_HALF_WIDTH, Verdict
from uqlearn.learning.fits._evidence import MIN_RUNS, Evidence, TooFewRuns, advice_to_run
from uqlearn.learning.fits._fit import Fit
from uqlearn.learning.fits._low_fidelity import LowFidelity
from uqlearn.learning.fits._margins import Predictor
from uqlearn.learning.fits._surrogates import Surrogates

__all__: list[str] = []

"""A corroding girder over 50 years: from the design's assumptions, through an inspection, to a report.

Only the resistance is expensive. The yearly loads stay in the limit state, so the surrogate has three inputs
where the problem has 53.
"""

import numpy as np
from scipy import stats

import uqlearn as uq

YEARS = np.arange(1, 51)
TARGET, INSPECTED = 1e-3, 20


def reserve(r0, rate, dead):
    """What the girder can carry beside its own weight, in each year."""
    return r0[:, None] * np.exp(-rate[:, None] * YEARS) - dead[:, None]


inputs = {
    "r0": uq.marginal("lognormal", mean=100, std=10),
    "rate": uq.marginal("lognormal", mean=0.004, std=0.0016),
    "dead": stats.norm(25, 2.5),
    "live": uq.repeated(stats.gumbel_r(20, 3), len(YEARS)),
}
girder = uq.Problem(reserve, inputs, limit_state=lambda room, live: room - live, below=0)

study = uq.Study(girder)
designed = study.lifetime(YEARS, budget=100)
print(designed)
print(f"As designed, it reaches {TARGET:g} in year {designed.time_at(TARGET):.1f}.\n")

# The inspection finds that 13% of the resistance is gone, to within 2%. The design expected 8%.
inspection = uq.CalibrationProblem(
    lambda rate: INSPECTED * rate, {"rate": inputs["rate"]}, [0.13], noise=0.02
)
calibration = uq.BayesianCalibration(budget=40, random_state=0).fit(inspection)
inspected = calibration.lifetime(girder, YEARS, survived=INSPECTED, budget=40)
print(inspected)
print(f"As inspected, it reaches {TARGET:g} in year {inspected.time_at(TARGET):.1f}.")

uq.plot.lifetime(inspected, target=TARGET).figure.savefig("girder_inspected.png")
print("The report is", study.report("girder.html", title="A girder's service life"))

"""A whole study of a river dyke: from measurements, to the chance of a flood, to what drives it.

The measurements are simulated here, so that the last step can compare the study with the truth.
It writes flood_inputs.png and flood_study.png.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import uqlearn as uq

# 1. The record: each year's peak flow in m³/s, and the Strickler coefficient of the bed during that peak.
# High water drags on the banks' vegetation, so the coefficient is lower in large floods.
nature = uq.Inputs(
    {
        "flow": uq.marginal("gumbel", mode=1013, scale=400, truncate=(0, None)),
        "friction": uq.marginal("lognormal", mean=30, std=5),
    },
    uq.GaussianCopula([[1, -0.4], [-0.4, 1]]),
)
record = pd.DataFrame(nature.sample(150, random_state=0), columns=nature.names)

measured = uq.Inputs.fit(record)
print(measured.report)

figure, (*panels, last) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
uq.plot.marginals(measured, ax=panels)
uq.plot.dependence(measured, ax=last)
figure.savefig("flood_inputs.png")

# 2. The rest comes from a survey, as ranges in metres. The stretch's length and width are known exactly.
surveyed = {
    "bed_downstream": uq.marginal("triangular", low=49, high=51),
    "bed_upstream": uq.marginal("triangular", low=54, high=56),
    "crest": uq.marginal("triangular", low=56.5, high=57.5),
    "length": 5000,
    "width": 300,
}


def overflow(flow, friction, bed_downstream, bed_upstream, crest, length, width):
    """The height of the water above the crest of the dyke, in metres. It stands for a slow simulator."""
    slope = (bed_upstream - bed_downstream) / length
    # The search for failure goes far into the tails, where a fitted law may allow a negative flow.
    depth = (np.maximum(flow, 0) / (width * friction * np.sqrt(slope))) ** 0.6
    return bed_downstream + depth - crest


def flood_problem(river):
    inputs = uq.Inputs(river.marginals | surveyed, uq.BlockCopula({("flow", "friction"): river.copula}))
    return uq.Problem(overflow, inputs, above=0.0)


# 3. The probability, from at most 150 runs of the simulator.
problem = flood_problem(measured)
pipeline = uq.SurrogatePipeline(budget=150, random_state=0).fit(problem)
result = pipeline.estimate()
print(f"\n{result}\nThat is a flood every {1 / result.probability:,.0f} years.\n")

# 4. What drives it. The inputs depend on one another, so these are Shapley effects; they reuse the surrogate.
drivers = uq.ShapleyEffects(target="event", random_state=0).fit(problem, estimator=pipeline)
print(drivers)
print(f"The simulator has run {problem.model.n_calls} times in all.")

figure, axes = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
uq.plot.convergence(pipeline, ax=axes[0, 0])
uq.plot.cross_validation(pipeline, errors=True, ax=axes[0, 1])
uq.plot.failure_samples(pipeline, names=("flow", "friction"), ax=axes[1, 0])
uq.plot.indices(drivers, ax=axes[1, 1])
figure.savefig("flood_study.png")

# 5. The interval holds for the fitted laws, and 150 years say little about so rare a flow. The report names
# other families that fit about as well, so try them. (This model is cheap enough to sample directly.)
print("\nWith other laws for the inputs, the probability is:")
rivals = {
    f"a {family} flow": uq.Inputs.fit(record, families={"flow": family}) for family in ("gamma", "lognormal")
}
for name, river in {**rivals, "the laws that made the record": nature}.items():
    estimate = uq.CrossEntropy(random_state=0).fit(flood_problem(river)).estimate()
    print(f"  {estimate.probability:.1e} with {name}")

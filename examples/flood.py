"""How likely is the river to overtop its dyke this year?

The model stands in for a slow hydraulic simulator, so we allow it 200 runs. Plain Monte Carlo would need
about ten million for a 5% error.
"""

import numpy as np

import uqlearn as uq

inputs = uq.Inputs(
    {
        # The year's peak flow, in m³/s, and the Strickler coefficient of the bed.
        "flow": uq.marginal("gumbel", mode=1013, scale=558, truncate=(500, 3000)),
        "friction": uq.marginal("normal", mean=30, std=8, truncate=(15, None)),
        # Levels and lengths, in metres.
        "bed_downstream": uq.marginal("triangular", low=49, high=51),
        "bed_upstream": uq.marginal("triangular", low=54, high=56),
        "dyke_height": uq.marginal("uniform", low=1, high=2),
        "bank_level": uq.marginal("triangular", low=55, high=56),
        "length": uq.marginal("triangular", low=4990, high=5010),
        "width": uq.marginal("triangular", low=295, high=305),
    }
)


def overflow(flow, friction, bed_downstream, bed_upstream, dyke_height, bank_level, length, width):
    """The height of the water above the top of the dyke, in metres."""
    slope = (bed_upstream - bed_downstream) / length
    depth = (flow / (width * friction * np.sqrt(slope))) ** 0.6
    return bed_downstream + depth - bank_level - dyke_height


problem = uq.Problem(overflow, inputs, above=0.0)
pipeline = uq.SurrogatePipeline(budget=200, random_state=0).fit(problem)

print(pipeline.estimate())
print(pipeline.check_)
print(f"The reference, from a long simulation, is {uq.problems.load('flood-8').probability:.3e}.")

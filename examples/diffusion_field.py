"""How hot does a heated wall get, when its conductivity varies at random from place to place?

The temperature solves −(k T′)′ = 1 on [0, 1], with T = 0 on both faces. The conductivity k is a lognormal
random field, which its Karhunen-Loève expansion turns into a few normal inputs.
It writes diffusion_field.png.
"""

import numpy as np
from matplotlib import pyplot as plt

import uqlearn as uq

nodes = np.linspace(0, 1, 41)
cells, inside = (nodes[1:] + nodes[:-1]) / 2, nodes[1:-1]
conductivity = uq.RandomField(
    "squared_exponential", cells, length_scale=0.2, marginal=uq.marginal("lognormal", mean=1, std=0.4)
)
print(conductivity)


def temperature(U):
    """Solve by finite volumes: the flux grows by the heat made, and starts so as to leave both faces at 0."""
    resistance = np.diff(nodes) / conductivity(U)
    first_flux = (resistance @ cells) / resistance.sum(axis=1)
    return np.cumsum(resistance * (first_flux[:, np.newaxis] - cells), axis=1)[:, :-1]


# 1. The mean profile, and which modes of the field decide the temperature where.
profile = uq.Problem(temperature, conductivity.inputs)
moments = uq.Moments(budget=2000, random_state=0).fit(profile).estimate()
middle = len(inside) // 2
print(f"Mid-wall, the mean is {moments.mean[middle]:.4f} and the deviation {moments.std[middle]:.4f}.")
sobol = uq.SobolIndices(method="pick-freeze", budget=20_000, random_state=0).fit(profile)
shares = zip(sobol.names_, sobol.aggregated_total_order_, strict=True)
print("Total indices over the whole wall:", ", ".join(f"{name} {share:.2f}" for name, share in shares))

# 2. A surrogate of the whole profile from 80 solves, through the profiles' own principal modes.
U = conductivity.inputs.sample(80, "lhs", random_state=0)
surrogate = uq.ReducedOutputRegressor(uq.Kriging(), uq.KarhunenLoeve(0.9999))
check = uq.check_surrogate(surrogate, U, temperature(U))
print(f"\n{check}\n")

# 3. The chance that the hottest point passes 0.4, over three times its value for a uniform wall.
overheating = uq.Problem(lambda U: temperature(U).max(axis=1), conductivity.inputs, above=0.4)
pipeline = uq.SurrogatePipeline(budget=150, random_state=0).fit(overheating)
print(pipeline.estimate())
sampler = uq.CrossEntropy(random_state=0).fit(overheating)
print(sampler.estimate())

figure, axes = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
rng = np.random.default_rng(0)
ordinary = conductivity.inputs.sample(15, random_state=0)
failing = rng.choice(sampler.failure_samples_, 15, p=sampler.failure_weights_)
for walls, colour, label in ((ordinary, "#0072B2", "ordinary walls"), (failing, "#D55E00", "overheating")):
    axes[0, 0].semilogy(cells, conductivity(walls).T, color=colour, alpha=0.5)[0].set_label(label)
    axes[0, 1].plot(inside, temperature(walls).T, color=colour, alpha=0.5)
axes[0, 0].set(xlabel="position", ylabel="conductivity")
axes[0, 0].legend()
axes[0, 1].set(xlabel="position", ylabel="temperature")
uq.plot.indices_over_time(sobol, inside, top=4, ax=axes[1, 0]).set_xlabel("position")
uq.plot.exceedance(sampler, ax=axes[1, 1]).set_xlabel("limit on the temperature")
figure.savefig("diffusion_field.png")

"""Draw the pictures of the manual and the README into this folder: `python docs/images/draw.py [part ...]`.

The parts are named in `PARTS`. The gallery's run the scripts in examples/, and need what those need.
"""

import contextlib
import io
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt
from PIL import Image
from scipy import stats

import uqlearn as uq

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
TIMES = np.linspace(0, 6, 80)


def panels(n, size=(4.9, 3.7)):
    figure, axes = plt.subplots(1, n, figsize=(n * size[0], size[1]), layout="constrained")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def save(name, dpi=100):
    """Write the current figure with a palette, which makes the file a third of the size."""
    buffer = io.BytesIO()
    plt.savefig(buffer, dpi=dpi)
    plt.close()
    image = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    # The palette averages similar colours, which would turn the page a little grey.
    palette = np.reshape(image.getpalette(), (-1, 3))
    palette[image.getpixel((0, 0))] = 255
    image.putpalette(palette.ravel().tolist())
    image.save(Path(__file__).with_name(f"{name}.png"), optimize=True)


def estimated(estimator, problem):
    # Some titles are replaced below, and must not hide a warning.
    assert estimator.fit(problem).estimate().reliable
    return estimator


def oscillation(amplitude, damping, frequency):
    t = TIMES[:, np.newaxis]
    return (amplitude * np.exp(-damping * t) * (1.5 + np.cos(frequency * t))).T


def ishigami(X):
    return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2


def guide():
    flood, branches, parabola = map(uq.problems.load, ("flood-8", "four-branch-2", "parabola-100"))
    names = ["flow", "friction", "bed below", "bed above", "dyke", "bank", "length", "width"]
    laws = dict(zip(names, flood.problem.inputs.marginals.values(), strict=True))
    river = uq.Problem(flood.problem.model.func, laws, above=0)
    entropy = estimated(uq.CrossEntropy(random_state=0), river)
    subset = estimated(uq.SubsetSimulation(random_state=0), river)
    wide = estimated(uq.CrossEntropy(random_state=0), parabola.problem)
    pipeline = estimated(uq.SurrogatePipeline(budget=70, random_state=0), branches.problem)
    sobol = uq.SobolIndices(budget=300, random_state=0).fit(river)

    left, right = panels(2)
    uq.plot.convergence(entropy, reference=flood.probability, ax=left)
    uq.plot.exceedance(subset, ax=right)
    save("estimates")

    left, right = panels(2)
    uq.plot.failure_samples(entropy, ax=left)
    uq.plot.weights(entropy, ax=right)
    save("failures")

    left, right = panels(2)
    uq.plot.design(pipeline, ax=left)
    uq.plot.cross_validation(pipeline, ax=right)
    save("surrogates")

    left, right = panels(2)
    uq.plot.indices(sobol, ax=left)
    uq.plot.indices(uq.ShapleyEffects(target="event", random_state=0).fit(river), ax=right)
    save("indices")

    left, right = panels(2)
    uq.plot.morris(uq.Morris(random_state=0).fit(river), ax=left)
    uq.plot.importance_factors(uq.SORM().fit(river), ax=right)
    save("screening")

    left, right = panels(2)
    spring = {
        "amplitude": stats.uniform(1, 0.5),
        "damping": stats.uniform(0.1, 0.1),
        "frequency": stats.norm(1.5, 0.05),
    }
    curve = uq.SobolIndices(method="pick-freeze", random_state=0).fit(uq.Problem(oscillation, spring))
    uq.plot.indices_over_time(curve, TIMES, ax=left)
    walk = uq.MarkovProblem(0.0, lambda x, rng: x + rng.standard_normal(x.shape), n_steps=15, above=15)
    uq.plot.particle_paths(estimated(uq.ParticleSplitting(random_state=0), walk), ax=right)
    save("time")

    left, middle, right = panels(3, (3.3, 3.3))
    sea = uq.Inputs({"wind": stats.weibull_min(2, scale=9), "wave": stats.lognorm(0.5)}, uq.GumbelCopula(2))
    measured = uq.Inputs.fit(dict(zip(sea.names, sea.sample(300, random_state=0).T, strict=True)))
    uq.plot.marginals(measured, names="wind", ax=left)
    uq.plot.marginals(measured, names="wave", kind="quantiles", ax=middle)
    uq.plot.dependence(measured, scores=True, ax=right)
    save("inputs")

    *curves, right = panels(3, (3.5, 3.2))
    effects = uq.EffectCurves(random_state=0).fit(
        uq.Problem(ishigami, [stats.uniform(-np.pi, 2 * np.pi)] * 3)
    )
    uq.plot.main_effects(effects, names=["x1", "x2"], ax=np.array(curves))
    uq.plot.interaction(effects, names=["x1", "x3"], ax=right)
    save("effects")

    left, right = panels(2)
    curved, two_modes = map(uq.problems.load, ("youn-choi", "two-modes"))
    uq.plot.design_path(
        estimated(uq.DesignOptimizer(curved.probability, budget=60, random_state=0), curved.problem), ax=left
    )
    calibration = estimated(uq.BayesianCalibration(budget=100, random_state=0), two_modes.problem)
    uq.plot.posterior(calibration, names="a", ax=right)
    save("design")

    left, middle, right = panels(3, (4.4, 4.0))
    uq.plot.design(pipeline, ax=left).set_title(f"Four ways to fail, learned in {pipeline.n_calls_} runs")
    uq.plot.failure_samples(wide, ax=middle).set_title("The two inputs that matter, out of 100")
    uq.plot.indices(sobol, ax=right).set_title(f"What drives a river's level, from {sobol.n_calls_} runs")
    save("overview", dpi=120)


def example(name):
    """Run a script where its files do no harm, and return its variables."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def structure():
    found = example("girder_life")
    for ax, life in zip(panels(2), ("designed", "inspected"), strict=True):
        assert found[life].reliable
        uq.plot.lifetime(found[life], target=found["TARGET"], ax=ax).set(title=f"As {life}", xlabel="year")
    save("gallery-structure")


def circuit():
    pipe = example("sram_yield")["pipe"]
    assert pipe.estimate().reliable
    left, right = panels(2)
    uq.plot.convergence(pipe, ax=left)
    uq.plot.failure_samples(pipe, names=("down1", "down2"), ax=right)
    save("gallery-circuit")


def grid():
    sampler = example("power_grid")["sampler"]
    left, right = panels(2)
    uq.plot.convergence(sampler, ax=left)
    states = sampler.failure_states_.head(8)[::-1]
    right.barh(states.state, states.share)
    right.set(title="The outages behind the overloads", xlabel="share of the failures")
    save("gallery-grid")


def epidemic():
    example("epidemic")
    save("gallery-epidemic")


def queue():
    study = example("clinic_queue")["study"]
    left, right = panels(2)
    left.scatter(study.runs.arrivals * study.runs.service / 3, study.runs.y, s=6, alpha=0.5)
    left.axhline(20, color="black", linestyle="--", linewidth=1)
    left.set(title="Each run is one day", xlabel="load on the desks", ylabel="mean wait, minutes")
    uq.plot.indices(study.answers[-1].result, ax=right)
    save("gallery-queue")


def calibration():
    example("footbridge_calibration")
    save("gallery-calibration")


PARTS = {part.__name__: part for part in (guide, structure, circuit, grid, epidemic, queue, calibration)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()

"""How many gigabit memories have a cell that could flip when it is read?

Each of a cell's six transistors has its own threshold voltage. The cell is too weak if either of its states
withstands under 200 mV of noise. Needs the ngspice program: ``apt-get install ngspice``.
"""

from pathlib import Path

import numpy as np
from scipy import stats

import uqlearn as uq

NETLIST = Path(__file__).parent / "data" / "sram.cir"


def noise_margins(folder):
    """The sides of the largest squares between the two halves' transfer curves, in mV."""
    gate, left, right = np.loadtxt(folder / "curves.txt", unpack=True)
    offsets = np.linspace(0.1, 0.8, 500)

    def square(upper, lower):
        # Its diagonal runs at 45 degrees, from one curve mirrored to the other.
        corner = np.interp(-offsets, gate - upper, gate)
        return 1e3 * np.max(corner - np.interp(offsets, gate - lower, lower))

    return {"one": square(left, right), "zero": square(right, left)}


scatter = {"down": 0.022, "up": 0.031, "access": 0.029}
shifts = {f"{kind}{side}": stats.norm(0, volts) for kind, volts in scatter.items() for side in (1, 2)}
cell = uq.Command(["ngspice", "-b", "sram.cir"], templates=[NETLIST], output=noise_margins)
problem = uq.Problem(cell, shifts, below=200, system="any")

pipe = uq.SurrogatePipeline(budget=120, random_state=0).fit(problem)
weak = pipe.estimate()
print(weak)
print(f"Yield of a gigabit: {(1 - weak.value) ** 2**30:.1%}")

"""The yield of a low-pass filter under component tolerances, simulated by ngspice.

A board passes if its cut-off is within 3% of 1120 Hz and its response never rises above 0.08 dB.
Needs the ngspice program: ``apt-get install ngspice``.
"""

import shutil
import sys
from pathlib import Path

import uqlearn as uq

NETLIST = Path(__file__).parent / "data" / "filter.cir"


def part(nominal: float, tolerance: float) -> object:
    """Return the law of a component: its tolerance is three standard deviations, and outliers are removed."""
    limits = (nominal * (1 - tolerance), nominal * (1 + tolerance))
    return uq.marginal("normal", mean=nominal, std=nominal * tolerance / 3, truncate=limits)


inputs = uq.Inputs(
    {"R1": part(10e3, 0.01), "R2": part(10e3, 0.01), "C1": part(22e-9, 0.05), "C2": part(10e-9, 0.05)}
)
ngspice = uq.Command(
    ["ngspice", "-b", "filter.cir"], templates=[NETLIST], output=["^cutoff", "^peak"], n_jobs=2, timeout=30
)
problem = uq.Problem(ngspice, inputs, below=[0.97 * 1120, None], above=[1.03 * 1120, 0.08], system="any")


def main() -> None:
    if shutil.which("ngspice") is None:
        sys.exit("This example needs the ngspice program: apt-get install ngspice")
    rejects = uq.MonteCarlo(budget=1024, design="sobol", random_state=0).fit(problem).estimate()
    low, high = rejects.interval
    print(rejects)
    print(f"\nYield: {1 - rejects.value:.1%}, between {1 - high:.1%} and {1 - low:.1%}")


if __name__ == "__main__":
    main()

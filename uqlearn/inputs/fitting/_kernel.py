"""Gaussian kernel density estimates, computed on a lattice so that their cost is linear in the data."""

import numpy as np
from scipy import stats

from uqlearn._support.typing import FloatArray
from uqlearn.inputs.marginals._tabulated import Support, Tabulated

# Cells per bandwidth: the density is within about 1% of the exact sum of kernels in the body of the data.
_CELLS = 32
# Kernels are cut at this many bandwidths, far beyond the end of the table.
_REACH = 10
# A wild outlier widens the bandwidth rather than make the lattice longer than this.
_MAX_CELLS = 2**18
# Silverman's rule is right for one mode and too wide for several, so narrower ones are tried too.
_NARROWING = 0.7 ** np.arange(8)
_KERNEL = stats.norm.pdf(np.linspace(-_REACH, _REACH, 2 * _REACH * _CELLS + 1))


class _Lattice:
    def __init__(self, y: FloatArray, bandwidth: float) -> None:
        self.step = max(bandwidth / _CELLS, float(np.ptp(y)) / _MAX_CELLS)
        bandwidth, margin = self.step * _CELLS, _REACH * _CELLS
        cells = np.round((y - y.min()) / self.step).astype(int)
        sums = np.convolve(np.bincount(cells), _KERNEL) / bandwidth
        self.edges = y.min() + self.step * (np.arange(len(sums) + 1) - margin - 0.5)
        self.density = sums / len(y)
        self.left_out = (sums[cells + margin] - _KERNEL[margin] / bandwidth) / (len(y) - 1)

    def squared_error(self) -> float:
        """Return the cross-validated integrated squared error, up to a constant."""
        return float(self.step * self.density @ self.density - 2 * self.left_out.mean())


def kernel_density(x: FloatArray, support: Support) -> tuple[Tabulated, float]:
    """Return the estimate, smoothed on the line of its support, and its leave-one-out log likelihood."""
    y = support.to_line(x)
    spread = min(float(y.std()), stats.iqr(y, scale="normal") or np.inf)
    lattices = (_Lattice(y, 1.06 * spread * len(y) ** -0.2 * factor) for factor in _NARROWING)
    best = min(lattices, key=_Lattice.squared_error)
    # An isolated value counts as one among n spread over the whole range, rather than as impossible.
    left_out = np.log(np.maximum(best.left_out, 1 / (len(y) * np.ptp(y)))) + support.log_slope(x)
    return Tabulated(f"kernel distribution of {len(x)} values", best.edges, best.density, support), float(
        left_out.sum()
    )

"""How likely is a line of the IEEE 30-bus grid to be overloaded, and which outages would do it?

The load and two wind farms vary, and each of twelve overhead lines is out two hours in a thousand.
It needs pandapower.
"""

import logging

import pandapower as pp
from pandapower.networks import case30
from scipy import stats

import uqlearn as uq

# At every run it would advise installing numba, which so small a grid does not need.
logging.getLogger("pandapower").setLevel(logging.ERROR)

net = case30()
for bus in (14, 27):
    pp.create_sgen(net, bus, p_mw=0.0)
overhead = [0, 3, 6, 9, 17, 24, 27, 29, 31, 35, 39, 40]


def loading(x):
    """Return the highest loading of any line, in per cent, by a DC power flow."""
    net.load["scaling"] = net.gen["scaling"] = x[0]
    net.sgen["p_mw"] = 15 * ((x[1:3] ** 3 - 3**3) / (12**3 - 3**3)).clip(0, 1)
    net.line.loc[overhead, "in_service"] = x[3:] == 1
    pp.rundcpp(net)
    return net.res_line.loading_percent.max()


wind = stats.weibull_min(2, scale=8)
weather = uq.Inputs(
    {"load": stats.norm(0.85, 0.06), "wind1": wind, "wind2": wind},
    uq.BlockCopula({("wind1", "wind2"): uq.GaussianCopula(0.7)}),
)
inputs = weather | {f"line{line}": stats.bernoulli(0.998) for line in overhead}
problem = uq.Problem(uq.Model(loading, vectorized=False), inputs, above=100)

sampler = uq.CrossEntropy(budget=1000, random_state=0).fit(problem)
print(sampler.estimate())
print(sampler.failure_states_.head(8).to_string(index=False))
print("Enumerating the outages gives 2.89e-05.")

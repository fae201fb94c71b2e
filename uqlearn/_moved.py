"""The one table of what has moved since version 0.1, so that its pickles still find their classes."""

import importlib
import sys
from typing import Any

# Files that went down into a folder, each under its old name.
_FOLDERS = {
    "inputs.marginals": "adapters distribution marginal maximum_entropy scores tabulated",
    "inputs.copulas": "archimedean bernstein_copula block_copula copula correlation gaussian_copula "
    "generators student_copula vine_copula",
    "inputs.fitting": "estimators families fit_copula fit_marginal fit_table goodness kernel marginal_fit "
    "parameter_draws",
    "surrogates.chaos": "adaptive basis chaos error_bars expansion export features least_squares projection "
    "quadrature recurrence stepwise terms",
    "surrogates.kriging": "kernels kriged_output kriging likelihood pc_kriging process tuning",
    "surrogates.linear": "linear penalised penalties",
    "surrogates.reduction": "active_subspace karhunen_loeve random_field reduced_output spectrum",
    "surrogates.selection": "check compose folds",
    "rare.importance": "cross_entropy importance_sampling weighted_sampler",
    "rare.design_points": "boundary_check design_point design_search form half_spaces sorm",
    "rare.rays": "directional line ray_sampler rays stratification",
    "rare.splitting": "forecast genealogy island levels markov particles subset",
    "sensitivity.variance": "event expansion failures neighbours pick_freeze redraw rows shapley shares "
    "sobol subsets variance",
    "sensitivity.screening": "fast local morris pawn regression salib",
    "sampling.proposals": "auto em families foreign gaussian projections protocols recipes subspace vmfn",
    "propagation.means": "control moments multilevel multilevel_problem quadrature taylor",
    "propagation.quantiles": "extreme order_statistics peaks quantile",
    "propagation.integrals": "adaptive density families integrands",
    "models.commands": "command numbers processes program reader templates",
    "models.by_hand": "offline queue_file",
    "models.store": "database identity rescue store",
}
_SUPPORT = ("checks", "labels", "numerics", "parameters", "pickling", "text", "threads", "typing")
_OLD_PIPELINE: tuple[str, ...] = (
    "_candidates",
    "_correction",
    "_emulator",
    "_fits",
    "_learner",
    "_pool",
    "_trainer",
)
_OLD_PIPELINE += ("_boundary", "_loop", "_measure", "_observations", "_training", "_unbiased", "_verdict")
_MODULES = {
    "inputs._law": "inputs.marginals._variable",
    **{f"_{name}": f"_support.{name}" for name in _SUPPORT},
    "pipeline._belief": "learning.fits._margins",
    "pipeline._low_fidelity": "learning.fits._low_fidelity",
    "models._text": "_support.text",
    "propagation._climbers": "sampling.proposals._mode_search",
    "propagation._posterior_family": "sampling.proposals._posterior_family",
    "propagation._replicates": "sampling._replicates",
    "propagation._tally": "sampling.sums._moment_sums",
    "propagation._weighted_sum": "sampling.sums._term_sums",
    "rare._ray_tally": "sampling.sums._stratum_sums",
    "rare._tally": "sampling.sums._weight_sums",
    "sampling._chances": "sampling._conditional",
    "sampling._planes": "surrogates.ridge._planes",
    "sampling._polynomial": "surrogates.ridge._monomials",
    "sampling.proposals._rare_values": "sampling.states._released",
    "sampling._ridge": "surrogates.ridge._ridge_search",
    "sensitivity._stand_in": "sensitivity.variance._cross_validated",
    "sensitivity.variance._stand_in": "sensitivity.variance._cross_validated",
    "sensitivity._empirical": "inputs._empirical",
    **{f"pipeline.{name}": "pipeline._released" for name in _OLD_PIPELINE},
}
# Classes that have another name or home. One with no module before its name is still in the same one.
_CLASSES = {
    "design._on_surrogate.SurrogateSearch": "pipeline._released._Record",
    "inputs._law.Law": "Variable",
    "pipeline._belief.Belief": "Predictor",
    "pipeline._belief.Sides": "Classification",
    "propagation._climbers.Climbers": "ModeSearch",
    "propagation._families.Population": "sampling.Population",
    "propagation._families._Defended": "sampling.Defensive",
    "propagation._families._LoneKernels": "sampling.proposals._population._LoneKernels",
    "propagation._families._Scouted": "sampling.WithModeSearch",
    "propagation._replicates.Correlation": "sampling.Correlation",
    "propagation._replicates.Plan": "ReplicateDesign",
    "propagation._replicates.ReplicateSums": "sampling.ReplicateSums",
    "propagation._tally.Tally": "MomentSums",
    "propagation._weighted_sum.WeightedSum": "TermSums",
    "rare._base.FailureReservoir": "sampling.Reservoir",
    "rare._levels.Mover": "MarkovKernel",
    "rare._ray_tally.RayTally": "StratumSums",
    "rare._tally.Tally": "WeightSums",
    "sampling._auto.DefendedMixture": "DefensiveMixture",
    "sampling._chances.Chances": "ConditionalProbability",
    "sensitivity._stand_in.StandIn": "CrossValidatedSurrogate",
    "surrogates.kriging._warped_likelihood.Hyperparameters": "surrogates.kriging._likelihood.Setting",
    "surrogates._penalised._Monomials": "_PowerFeatures",
}


def _module(name: str) -> Any:
    return importlib.import_module(f"uqlearn.{name}")


def answer_to_old_names() -> None:
    down = {
        f"{folder.partition('.')[0]}._{name}": f"{folder}._{name}"
        for folder, names in _FOLDERS.items()
        for name in names.split()
    }
    for old, new in (down | _MODULES).items():
        sys.modules[f"uqlearn.{old}"] = _module(new)
    for old, new in _CLASSES.items():
        (old_home, _, old_name), (home, _, name) = old.rpartition("."), new.rpartition(".")
        setattr(_module(old_home), old_name, getattr(_module(home or old_home), name))

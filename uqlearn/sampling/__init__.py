"""Proposals, projections, weights and the adaptive loop, all in standard normal space."""

from uqlearn.sampling._control import ControlVariate
from uqlearn.sampling._instants import Instants, Planes
from uqlearn.sampling._levels import PooledLevels, QuantileLevels, SmoothLevels
from uqlearn.sampling._loop import IntermediateTarget, Level, Pool, Target, adapt, draw
from uqlearn.sampling._pareto import NO_VARIANCE, plausible_tails, tail_index
from uqlearn.sampling._reach import UNREACHED_WEIGHT, has_several_modes, moves_out_of_reach, unreached_share
from uqlearn.sampling._replicates import (
    MIN_REPLICATES,
    MIN_WEIGHTED_REPLICATES,
    SCRAMBLINGS,
    ReplicateDesign,
    Replicates,
    WeightedBatch,
    in_turn,
    largest_batch,
    scramblings,
    sequence_length,
    weighted_batches,
)
from uqlearn.sampling._resampling import Reservoir, systematic_rows
from uqlearn.sampling._schedule import FIRST_ROUND, LEAST_LEVEL, SETTLED_LEVELS, Schedule, until_settled
from uqlearn.sampling._weights import WeightedSample, clipped, tempered
from uqlearn.sampling.proposals._auto import DefensiveMixture, first_proposal, widened_normal
from uqlearn.sampling.proposals._families import Defensive, Projected, Reweighted
from uqlearn.sampling.proposals._foreign import check_proposal
from uqlearn.sampling.proposals._gaussian import (
    GaussianMixtureProposal,
    MixedProposal,
    log_importance,
    standard_logpdf,
    standard_normal,
)
from uqlearn.sampling.proposals._local_kernels import ClimbingKernels, LocalKernels
from uqlearn.sampling.proposals._physical import physical_proposal
from uqlearn.sampling.proposals._population import Population, WithModeSearch, wider_normals
from uqlearn.sampling.proposals._posterior_family import WhitenedMixture
from uqlearn.sampling.proposals._projections import (
    WHOLE_SPACE_DIM,
    EigenProjection,
    GradientProjection,
    RandomProjection,
    RidgeProjection,
    driving_directions,
    ranked_axes,
)
from uqlearn.sampling.proposals._protocols import Family, Projection, Proposal
from uqlearn.sampling.proposals._recipes import Recipe, choose_recipe, refuse_with_default
from uqlearn.sampling.proposals._spectrum import narrowness
from uqlearn.sampling.proposals._subspace import SubspaceProposal, count_uniforms
from uqlearn.sampling.states._combinations import LARGEST_COMBINATION, Combinations, Examination, unexamined
from uqlearn.sampling.states._family import StateFamily
from uqlearn.sampling.states._parts import Parts, RareValue, failure_states
from uqlearn.sampling.states._screening import Screening, stress_directions
from uqlearn.sampling.sums._moment_sums import (
    ROUGH,
    Correlation,
    MomentSums,
    ReplicateSums,
    weighted_covariance,
)
from uqlearn.sampling.sums._stratum_sums import StratumSums
from uqlearn.sampling.sums._term_sums import Mean, TermSums
from uqlearn.sampling.sums._weight_sums import WeightSums

__all__ = [
    "EigenProjection",
    "Family",
    "GaussianMixtureProposal",
    "Projection",
    "Proposal",
    "RandomProjection",
    "WeightedSample",
]

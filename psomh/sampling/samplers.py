"""Every method that `sample` takes. docs/samplers.md describes them."""

from psomh.runtime.method_table import MethodTable
from psomh.sampling.sampler import Sampler

# {module: {"name short-names": the `Sampler` that holds its settings}}
_BY_MODULE = {
    "auto": {"auto": "AutoSampler"},
    "independence": {"imh": "IndependenceSampler"},
    "latent.nested": {"nested": "NestedSampler", "groupwise": "GroupwiseSampler"},
    "latent.group_quadrature": {"quadrature": "QuadratureSampler"},
    "latent.lockstep": {"marginal": "MarginalSampler", "whitened": "WhitenedSampler"},
    "latent.collapsed.collapsed_sampler": {"collapsed": "CollapsedSampler"},
    "latent.within_gibbs": {
        "imhwg": "IndependenceWithinGibbs",
        "gibbs": "Gibbs",
        "rwwg": "WalkWithinGibbs",
        "block-rwwg": "BlockWalkWithinGibbs",
    },
    "smc.smc_samplers": {"asmc smc": "AdaptiveSMC", "ibis": "IBIS"},
    "gradient.nuts": {"nuts": "NutsSampler"},
    "gradient.sgld": {"sgld": "Sgld"},
    "gradient.hamiltonian": {
        "hmc": "Hmc",
        "adaptive-hmc ahmc": "AdaptiveHmc",
        "dual-averaging-hmc hmcda": "DualAveragingHmc",
        "tempered-hmc thmc": "TemperedHmc",
        "mala": "Mala",
        "refractive": "RefractiveSampler",
    },
    "moves.random_walk": {
        "random-walk rwm": "RandomWalk",
        "adaptive-metropolis am": "AdaptiveMetropolis",
        "adaptive-mixture amm": "AdaptiveMixture",
        "robust-adaptive ram": "RobustAdaptive",
        "delayed-rejection drm": "DelayedRejectionSampler",
        "delayed-rejection-adaptive dram": "DelayedRejectionAdaptive",
        "hit-and-run harm": "HitAndRunMetropolis",
        "independence im": "FixedProposal",
        "interchain inca": "Interchain",
    },
    "moves.componentwise": {
        "metropolis-within-gibbs mwg": "Componentwise",
        "adaptive-within-gibbs amwg": "AdaptiveComponentwise",
        "directional-within-gibbs admg": "DirectionalWithinGibbs",
        "componentwise-hit-and-run charm": "ComponentwiseHitAndRun",
        "random-dive rdmh": "RandomDive",
        "multiple-try mtm": "MultipleTry",
        "griddy-gibbs gg": "GriddyGibbs",
        "adaptive-griddy-gibbs agg": "AdaptiveGriddyGibbs",
    },
    "moves.ensembles": {
        "ensemble aies": "Ensemble",
        "differential-evolution demc": "DifferentialEvolutionSampler",
        "t-walk twalk": "TWalkSampler",
        "parallel-tempering mcmcmc metropolis-coupled": "ParallelTempering",
    },
    "moves.slices": {
        "slice": "Slice",
        "eigenvector-slice uess": "EigenvectorSlice",
        "oblique-slice ohss": "ObliqueSlice",
        "elliptical-slice ess": "EllipticalSlice",
        "reflective-slice rss": "ReflectiveSlice",
    },
    "moves.state_space": {
        "sequential-within-gibbs smwg": "SequentialWithinGibbs",
        "sequential-adaptive-within-gibbs samwg": "SequentialAdaptive",
        "updating-within-gibbs usmwg": "UpdatingWithinGibbs",
        "updating-adaptive-within-gibbs usamwg": "UpdatingAdaptive",
    },
    "moves.blocks": {"blocks": "Blocks"},
    "moves.reversible_jump": {"reversible-jump rj": "ReversibleJump"},
}
SAMPLERS: MethodTable[Sampler] = MethodTable("psomh.sampling", _BY_MODULE)

"""Every method that `sample` takes."""

from psomh.runtime.method_table import MethodTable
from psomh.sampling.sampler import Sampler

_BY_MODULE = {
    "auto": {
        "auto": "AutoSampler",
    },
    "gradient.hamiltonian": {
        "hmc": "Hmc",
        "adaptive-hmc ahmc": "AdaptiveHmc",
        "dual-averaging-hmc hmcda": "DualAveragingHmc",
        "tempered-hmc thmc": "TemperedHmc",
        "mala": "Mala",
        "refractive": "RefractiveSampler",
    },
    "gradient.nuts": {
        "nuts": "NutsSampler",
    },
    "gradient.sgld": {
        "sgld": "Sgld",
    },
    "independence": {
        "imh": "IndependenceSampler",
    },
    "latent.nested": {
        "nested": "NestedSampler",
        "groupwise": "GroupwiseSampler",
    },
    "latent.within_gibbs": {
        "imhwg": "IndependenceWithinGibbs",
        "gibbs": "Gibbs",
        "rwwg": "WalkWithinGibbs",
        "block-rwwg": "BlockWalkWithinGibbs",
    },
    "moves.blocks": {
        "blocks": "Blocks",
    },
    "moves.componentwise": {
        "metropolis-within-gibbs mwg": "Componentwise",
        "adaptive-within-gibbs amwg": "AdaptiveComponentwise",
        "directional-within-gibbs admg": "Directional",
        "componentwise-hit-and-run charm": "ComponentwiseHitAndRun",
        "random-dive rdmh": "RandomDive",
        "multiple-try mtm": "ManyTries",
        "griddy-gibbs gg": "GriddyGibbs",
        "adaptive-griddy-gibbs agg": "AdaptiveGriddyGibbs",
    },
    "moves.ensembles": {
        "ensemble aies": "Ensemble",
        "differential-evolution demc": "DifferentialEvolutionSampler",
        "t-walk twalk": "Traverse",
        "parallel-tempering mcmcmc metropolis-coupled": "Coupled",
    },
    "moves.random_walk": {
        "random-walk rwm": "RandomWalk",
        "adaptive-metropolis am": "AdaptiveMetropolis",
        "adaptive-mixture amm": "AdaptiveMixture",
        "robust-adaptive ram": "Robust",
        "delayed-rejection drm": "Delayed",
        "delayed-rejection-adaptive dram": "DelayedAdaptive",
        "hit-and-run harm": "HitAndRunMetropolis",
        "independence im": "Independent",
        "interchain inca": "Interchain",
    },
    "moves.reversible_jump": {
        "reversible-jump rj": "ReversibleJump",
    },
    "moves.slices": {
        "slice": "Slice",
        "eigenvector-slice uess": "EigenvectorSlice",
        "oblique-slice ohss": "ObliqueSlice",
        "elliptical-slice ess": "EllipticalSlice",
        "reflective-slice rss": "ReflectiveSlice",
    },
    "moves.state_space": {
        "sequential-within-gibbs smwg": "Sequential",
        "sequential-adaptive-within-gibbs samwg": "SequentialAdaptive",
        "updating-within-gibbs usmwg": "Updating",
        "updating-adaptive-within-gibbs usamwg": "UpdatingAdaptive",
    },
    "smc.smc_samplers": {
        "asmc smc": "AdaptiveSMC",
        "ibis": "IBIS",
    },
}
SAMPLERS: MethodTable[Sampler] = MethodTable("psomh.sampling", _BY_MODULE)

"""The samplers that are one compiled move and need only a density, by name."""

from psomh.sampling.moves import componentwise, ensembles, random_walk, slices
from psomh.sampling.samplers import SAMPLERS

_MODULES = {module.__name__ for module in (random_walk, componentwise, slices, ensembles)}
_ALL = dict(map(SAMPLERS.resolve, SAMPLERS.names()))
MOVE_SAMPLERS = {name: each for name, each in _ALL.items() if type(each).__module__ in _MODULES}

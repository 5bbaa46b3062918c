"""A quick calibration of the default method. bench/calibration.py runs the full one."""

import pytest
from support.calibration import LEVEL, calibrate
from support.mixed import KINDS


@pytest.mark.parametrize("kind", KINDS, ids="-".join)
def test_ranks_of_the_truth_are_uniform(kind):
    p_values = calibrate(*kind, simulations=60, draws=400).p_values
    assert min(p_values.values()) > LEVEL, p_values

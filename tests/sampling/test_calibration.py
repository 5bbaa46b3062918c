"""A quick calibration of the default method. bench/calibration.py runs the full one."""

import pytest
from support.calibration import LEVEL, STUDIES, calibrate, calibration_of
from support.mixed import KINDS


def assert_calibrated(found):
    assert not found.refused
    assert min(found.p_values.values()) > LEVEL, found.p_values


@pytest.mark.parametrize("kind", KINDS, ids="-".join)
def test_ranks_of_the_truth_are_uniform(kind):
    assert_calibrated(calibrate(*kind, simulations=60, draws=400))


@pytest.mark.parametrize("name", ["ordinal", "dispersion_gaussian"])
def test_ranks_are_uniform_with_cutpoints_or_a_second_predictor(name):
    assert_calibrated(calibration_of(map(STUDIES[name].simulation, range(25)), draws=400))

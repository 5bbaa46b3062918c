import ctypes
import pickle

import numpy as np
import pytest
from scipy import LowLevelCallable

from psomh._core.callables import as_target

POINTS = np.arange(12.0).reshape(4, 3)
DOUBLES = ctypes.POINTER(ctypes.c_double)


def squares(x, scale=1.0):
    return scale * np.sum(x * x, axis=-1)


def slope(x, scale=1.0):
    return 2 * scale * x


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("gradient", [None, slope])
def test_values_gradients_and_pickling(batch, gradient):
    target = as_target(squares, 3, gradient=gradient, batch=batch, args=(3.0,))
    target = pickle.loads(pickle.dumps(target))
    np.testing.assert_array_equal(target.log_density(POINTS), 3 * squares(POINTS))
    value, found = target.gradient(POINTS[1])
    assert value == 150
    np.testing.assert_allclose(found, 6 * POINTS[1], rtol=1e-8)


@pytest.mark.parametrize("batch", [False, True])
def test_a_function_may_change_and_keep_its_argument(batch):
    kept, points = [], POINTS.copy()

    def hoarder(x):
        kept.append(x)
        x += 1
        return squares(x)

    as_target(hoarder, 3, batch=batch).log_density(points)
    np.testing.assert_array_equal(points, POINTS)
    np.testing.assert_array_equal(np.vstack(kept), POINTS + 1)


@pytest.mark.parametrize("batch", [False, True])
def test_the_users_exception_arrives_intact(batch):
    error = KeyError("mine")

    def fails(x):
        raise error

    with pytest.raises(KeyError) as caught:
        as_target(fails, 3, batch=batch).gradient(POINTS[0])
    assert caught.value is error


@pytest.mark.parametrize("result", [2, np.float32(2), np.array([2.0]), [2], np.array(2, ">f8")])
def test_any_real_scalar_is_a_value(result):
    assert as_target(lambda x: result, 3).log_density(POINTS[0]) == 2


@pytest.mark.parametrize("result", [None, "2", 1j, [1.0, 2.0]])
def test_other_results_are_refused(result):
    with pytest.raises((TypeError, ValueError), match="must return"):
        as_target(lambda x: result, 3).log_density(POINTS[0])


@pytest.mark.parametrize("count", [ctypes.c_int, ctypes.c_int64])
def test_ctypes_with_user_data_and_a_gradient(count):
    @ctypes.CFUNCTYPE(ctypes.c_double, count, DOUBLES, ctypes.c_void_p)
    def value(n, x, data):
        total = ctypes.cast(data, DOUBLES)[0] * sum(x[j] ** 2 for j in range(n))
        x[0] = -1
        return total

    @ctypes.CFUNCTYPE(None, count, DOUBLES, DOUBLES)
    def gradient(n, x, out):
        for j in range(n):
            out[j] = 6 * x[j]

    scale = ctypes.c_double(3)
    function = LowLevelCallable(value, ctypes.cast(ctypes.pointer(scale), ctypes.c_void_p))
    for given in (None, gradient):
        target = as_target(function, 3, gradient=given)
        assert not target.needs_gil
        np.testing.assert_array_equal(target.log_density(POINTS), 3 * squares(POINTS))
        np.testing.assert_allclose(target.gradient(POINTS[1])[1], 6 * POINTS[1], rtol=1e-8)


def test_numba_cfunc():
    numba = pytest.importorskip("numba")
    function = numba.cfunc("float64(intp, CPointer(float64))")(lambda n, x: x[0] + x[n - 1])
    np.testing.assert_array_equal(as_target(function, 3).log_density(POINTS), [2, 8, 14, 20])


def test_a_wrong_signature_is_refused():
    function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)
    with pytest.raises(TypeError, match=r"not 'double \(double\)'"):
        as_target(function, 1)

import numpy as np
import pytest

from rto_service.optimizers.ramp import ramp

HERE = np.array([10.0, 100.0])


def test_a_move_is_as_long_as_the_tightest_limit_allows_and_stays_on_the_line():
    point, moves = ramp(HERE, np.array([12.5, 50.0]), np.array([1.0, np.inf]))
    assert (point.tolist(), moves) == ([11, 80], 3)


def test_equal_steps_share_the_way():
    point, moves = ramp(HERE, np.array([12.5, 40.0]), np.array([1.0, np.inf]), equal_steps=True)
    assert (point, moves) == (pytest.approx([10 + 2.5 / 3, 80]), 3)


@pytest.mark.parametrize("target", [[10.0, 100.0], [10.1, 7.0]])
def test_the_last_move_is_the_target_to_the_last_digit(target):
    point, moves = ramp(HERE, np.array(target), np.array([0.1, np.inf]))
    assert (point.tolist(), moves) == (target, 1)

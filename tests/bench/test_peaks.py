import numpy as np
import pytest

from rto_service import make_optimizer
from simulators.bench.landscapes import GeneralizedMovingPeaks, MovingPeaks
from simulators.bench.peaks import current_errors


def test_our_heights_are_those_of_the_gmpb_package():
    landscape, rng = GeneralizedMovingPeaks(seed=1), np.random.default_rng(0)
    for _ in range(3):
        centres = [peak.c for peak in landscape.source.get_state().components]
        for x in [*centres, *(centres + rng.normal(0, 0.1, (10, 5))), *rng.uniform(-50, 50, (10, 5))]:
            assert landscape.height(x) == pytest.approx(landscape.source.evaluate(x), abs=1e-9)
        assert landscape.summit() == pytest.approx(max(map(landscape.source.evaluate, centres)))
        landscape.change()


def test_our_offline_error_is_deaps_own():
    landscape = MovingPeaks(seed=2)
    errors = current_errors(landscape, make_optimizer("nelder-mead", landscape.bounds, seed=1), 100, 350)

    counted, optimizer = MovingPeaks(seed=2).source, make_optimizer("nelder-mead", landscape.bounds, seed=1)
    counted.period = 100
    for _ in range(350):
        trial = optimizer.ask()
        optimizer.tell(trial, -counted(trial.x.tolist())[0])
    assert errors.mean() == pytest.approx(counted.offlineError())


def test_an_optimizer_with_the_same_seed_does_not_draw_the_peaks_centres():
    landscape = GeneralizedMovingPeaks(seed=5)
    draws = np.random.default_rng(5).uniform(-50, 50, (10, 5))
    assert max(map(landscape.height, draws)) < 30

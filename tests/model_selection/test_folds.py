"""Folds."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sksurvtrans.exceptions import InputError
from sksurvtrans.model_selection import EventStratifiedKFold

from ..helpers import quiet, simulate, split_rows

pytestmark = quiet
X, y = simulate(200, ties=True)


def test_folds():
    folds = EventStratifiedKFold(4, n_repeats=2, random_state=0)
    tests = [test for _, test in folds.split(X, y)]
    assert len(tests) == folds.get_n_splits() == 8 and not np.array_equal(tests[0], tests[4])
    assert_array_equal(np.sort(np.concatenate(tests[:4])), np.arange(200))
    assert np.ptp([y["event"][test].sum() for test in tests]) <= 1 and {
        len(test) for test in tests
    } == {50}
    frame, target, subject = split_rows(X, y)
    splits = list(folds.split(frame, target, subject))
    assert all(not set(subject[train]) & set(subject[test]) for train, test in splits)
    assert np.ptp([target["event"][test].sum() for _, test in splits]) <= 1
    assert np.ptp([len(test) for _, test in splits]) <= 2
    with pytest.raises(InputError, match="3 groups"):
        next(folds.split(X, y, np.arange(200) % 3))
    with pytest.raises(InputError, match="shuffle"):
        EventStratifiedKFold(shuffle=False, n_repeats=2)

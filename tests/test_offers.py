"""Each cell of the manual's table of features: it runs, or it is refused with its reason."""

import re

import numpy as np
import pytest
from sklearn.base import clone

from sksurvtrans import diagnostics, inference
from sksurvtrans._likelihoods.features import Feature
from sksurvtrans.exceptions import InputError
from sksurvtrans.terms import Auto, Frailty, Spline, Varying

from .helpers import ROOT, quiet
from .offers import HEADINGS, MODELS, X, reasons, tables

pytestmark = quiet


def fitted(**options):
    return lambda model, y: model.set_params(**options).fit(X, y).summary()["coef"]


USES = {
    Feature.PENALTIES: [fitted(terms=[Spline("a")]), fitted(terms=[Auto()])],
    Feature.TIME_VARYING: [fitted(terms=[Varying("a")]), fitted(terms=[Varying("a", breaks=[1])])],
    Feature.FRAILTY: [fitted(terms=[Frailty("id")])],
    Feature.ROBUST_ERRORS: [fitted(robust=True), fitted(robust="jackknife")],
    Feature.RATIO_TESTS: [lambda model, y: inference.term_tests(model.fit(X, y), X, y)["pvalue"]],
    Feature.SURVIVAL_CURVES: [
        lambda model, y: inference.standardized_survival(model.fit(X, y), X, y, "c", times=[1])
    ],
    Feature.RISK_SETS: [lambda model, y: diagnostics.schoenfeld_test(model.fit(X, y), X, y)],
}


@pytest.mark.parametrize("feature", HEADINGS, ids=lambda feature: feature.name)
@pytest.mark.parametrize("name", MODELS)
def test_cell(name, feature):
    model, y = MODELS[name]
    for use in USES[feature]:
        if reason := reasons(name).get(feature):
            words = "method='lr'" if feature is Feature.RATIO_TESTS else reason
            with pytest.raises(InputError, match=re.escape(words)):
                use(clone(model), y)
        else:
            assert np.isfinite(np.asarray(use(clone(model), y), dtype=float)).any()


def test_the_manual_has_the_tables_of_the_code():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert all(table in page for table in tables().values()), "run python -m tests.offers"

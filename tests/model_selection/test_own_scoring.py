"""A scoring function that cannot be given weights is not passed over in silence."""

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksurvtrans import CoxPH, metrics
from sksurvtrans.model_selection import compare_models

from ..helpers import simulate, weights_for


def test_a_plain_function_in_a_weighted_search_draws_a_warning():
    X, y = simulate()
    scorers = {"own": lambda model, X, y: model.score(X, y), "ours": metrics.concordance_scorer}
    pipeline, grid = make_pipeline(StandardScaler(), CoxPH()), {"coxph__alpha": [0, 1]}
    models = {
        name: GridSearchCV(pipeline, grid, scoring=own, cv=2) for name, own in scorers.items()
    }
    table = compare_models(models, X, y, cv=2, sample_weight=weights_for(y), random_state=0)
    assert table["warnings"].tolist() == ["AssumptionWarning (2)", ""]

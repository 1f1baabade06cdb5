"""Store a fit of each estimator in the current format: ``python -m tests.stored.make``.

Run it once for each new format number. The files of older formats stay as they are.
"""

import pickle
from pathlib import Path

import numpy as np

from sksurvtrans import (
    BoxCoxPH,
    CauseSpecific,
    CoxPH,
    FineGray,
    FlexibleCox,
    MultiState,
    ParametricModel,
    RelativeRiskPH,
    RoystonParmar,
    SplineLinkPH,
    TransformationModel,
    make_interval_target,
    make_target,
)
from sksurvtrans._storage.state import FORMAT
from sksurvtrans.diagnostics import residuals
from sksurvtrans.terms import Auto, Frailty, Interaction, Offset, Power, Spline, Varying

from ..estimators.competing.cases import competing
from ..helpers import simulate
from ..meta.paths import paths
from ..visits import visits


def outputs(model, X, y, cluster):
    """Predictions, and what needs the rest of the stored state."""
    times = [0.3, 1.0, 2.0]
    return {
        "risk": model.predict(X[:5]),
        "survival": model.predict_survival_function(X[:5], times=times),
        "interval": np.array(model.predict_survival_interval(X[:5], times)),
        "median": model.predict_quantile(X[:5]),
        "summary": model.summary()[["coef", "se", "low", "high"]].to_numpy(),
        "residuals": residuals(model, X, y, cluster=cluster)[:5],
    }


def incidences(model, X):
    times = [0.3, 1.0, 2.0]
    found = model.predict_cumulative_incidence(X[:5], times)
    return np.array([found, *model.predict_incidence_interval(X[:5], times)])


def limits(model, X):
    return np.array(model.predict_survival_interval(X, [5, 15, 100]))


def states(model, X):
    state = model.states_[1]
    return np.array(model.predict_state_interval(X, [0.5, 1.5], state=state))


if __name__ == "__main__":
    X, y = simulate(120, ties=True, entry=True, strata=True)
    pairs = np.arange(120) // 2
    curved = Interaction(Spline("a", df=2), "c")
    models = {
        "cox": (CoxPH(ties="efron", strata="s"), pairs),
        "box-cox": (BoxCoxPH(lambda_prior={"b": 0.5}), None),
        "spline": (SplineLinkPH(n_knots=3, n_init=2, strata="s"), None),
        "chosen-knots": (SplineLinkPH(n_knots="aic", n_init=2), None),
        "chosen-smoothing": (SplineLinkPH(smoothing="auto", n_init=2), None),
        "linear-risk": (RelativeRiskPH(alpha=5.0), None),
        "terms": (CoxPH(terms=[Spline("a"), Varying("b"), Interaction("a", "c")]), pairs),
        "periods": (CoxPH(terms=[Power("a"), Varying("c", breaks=[1]), Offset("b")]), None),
        "odds-terms": (
            TransformationModel(terms=[curved], strata="s"),
            None,
        ),
        "gamma": (CoxPH(terms=[Frailty("c")], strata="s"), None),
        "gaussian": (CoxPH(terms=[Frailty("s", distribution="gaussian", variance=0.3)]), None),
        "flexible": (FlexibleCox(), None),
        "chosen-ridge": (CoxPH(alpha="auto"), None),
        "equations": (TransformationModel(error="normal"), None),
        "npmle": (TransformationModel(r="auto", method="npmle"), None),
        "knots": (
            CoxPH(terms=[Spline("a", knots=[0.5, 1, 2.5]), Interaction("b", "s")], strata="s"),
            None,
        ),
        "function": (CoxPH(terms=[Varying("c", function=np.log1p)]), None),
        "gompertz": (ParametricModel("gompertz", terms=[Varying("c", breaks=[1])]), pairs),
        "gengamma": (ParametricModel("gengamma"), None),
        "cure": (RoystonParmar(cure=True, scale="odds", strata="s"), None),
        "weibull-frailty": (ParametricModel(terms=[Frailty("s", variance=0.3)]), None),
        "linear-risk-frailty": (
            RelativeRiskPH(terms=[Frailty("s", variance=0.3)], alpha=5.0),
            None,
        ),
        "smooth-odds": (TransformationModel(method="npmle", terms=[Auto()]), pairs),
    }
    stored = {"X": X.to_dict("list"), "y": y, "models": {}}
    for name, (model, cluster) in models.items():
        model.fit(X, y, cluster=cluster)
        stored["models"][name] = pickle.dumps(model, 5), cluster, outputs(model, X, y, cluster)
    X, y = competing(120, strata=True)
    options, stored["competing"] = {"terms": [Varying("c", breaks=[1])], "strata": "s"}, []
    for model in FineGray(cause="relapse", **options), CauseSpecific(CoxPH(**options)):
        blob = pickle.dumps(model.fit(X, y), 5)
        stored["competing"].append((blob, X[:5].to_dict("list"), incidences(model, X)))
    X, lower, upper = visits(120, exact=0.2)
    y = make_interval_target(lower=lower, upper=upper)
    model = TransformationModel(method="npmle").fit(X, y)
    stored["intervals"] = [(pickle.dumps(model, 5), X[:5], limits(model, X[:5]))]
    X, y = simulate(120)
    aged = make_target(time=y["time"] + 4, event=y["event"], entry=np.full(120, 4.0))
    model = RoystonParmar().fit(X, aged)
    stored["intervals"].append(
        (pickle.dumps(model, 5), X[:5].to_dict("list"), limits(model, X[:5]))
    )
    X, y = paths()
    stored["states"] = [
        (pickle.dumps(model.fit(X, y), 5), X[:5].to_dict("list"), states(model, X[:5]))
        for model in (MultiState(CoxPH(robust=True)), MultiState(ParametricModel()))
    ]
    with Path(__file__).with_name(f"format-{FORMAT}.pickle").open("xb") as file:
        pickle.dump(stored, file, 5)

"""Tune and compare models on the GBSG2 breast cancer trial, and read the best one."""

import warnings

import numpy as np
from _figures import panels, save
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sksurv.datasets import load_gbsg2

from sksurvtrans import BoxCoxPH, CoxPH, SplineLinkPH, TransformationModel, plotting
from sksurvtrans.exceptions import SurvivalWarning
from sksurvtrans.metrics import calibration_table, concordance_scorer, integrated_brier_scorer
from sksurvtrans.model_selection import EventStratifiedKFold, compare_models

X, y = load_gbsg2()
inner = EventStratifiedKFold(3, random_state=0)
log_counts = make_column_transformer(
    (FunctionTransformer(np.log1p), ["pnodes", "progrec", "estrec"]),
    remainder="passthrough",
    verbose_feature_names_out=False,
).set_output(transform="pandas")
models = {
    "Cox": CoxPH(),
    "Box-Cox": GridSearchCV(BoxCoxPH(), {"lambda_prior": [(-2, 2), (0, 1), 0]}, cv=inner),
    "spline link": GridSearchCV(SplineLinkPH(n_init=3), {"n_knots": [3, 4]}, cv=inner),
    "logs + transformation": GridSearchCV(
        make_pipeline(log_counts, TransformationModel()),
        {"transformationmodel__r": [0, 1, 2]},
        cv=inner,
    ),
}
scoring = {"c": concordance_scorer, "brier": integrated_brier_scorer}
table = compare_models(models, X, y, scoring=scoring, n_jobs=2, random_state=0)
print(table[["c_mean", "c_se", "c_diff_low", "c_diff_high", "brier_mean", "n_failed"]].round(3))

name = table["c_mean"].idxmax()
with warnings.catch_warnings():
    warnings.simplefilter("ignore", SurvivalWarning)  # the summary's notes say the same
    best = models[name].fit(X, y)
final = getattr(best, "best_estimator_", best)
print(f"\nThe best by concordance is {name}, with {getattr(best, 'best_params_', 'no tuning')}.")
print((final[-1] if hasattr(final, "steps") else final).summary())

patients = X.iloc[[0, 0]].assign(pnodes=[1, 10])
survival = final.predict_survival_function(patients, times=[730, 1825])
for nodes, (two, five) in zip(patients["pnodes"], survival, strict=True):
    print(f"{nodes} positive node(s): {two:.0%} free of recurrence at 2 years, {five:.0%} at 5.")

left, middle, right = panels(1, 3)
plotting.plot_comparison(table, ax=left)
plotting.plot_survival(best, patients, labels=["1 node", "10 nodes"], ax=middle)
plotting.plot_calibration(calibration_table(best, X, y, 1825), ax=right)
save("compare")

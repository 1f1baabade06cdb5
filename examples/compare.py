"""Check and mend Cox's model of the GBSG2 breast cancer trial, and compare it with others."""

from _figures import panels, save
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sksurv.datasets import load_gbsg2
from sksurv.ensemble import RandomSurvivalForest
from sksurv.preprocessing import OneHotEncoder

from sksurvtrans import CoxPH, FlexibleCox, diagnostics, plotting
from sksurvtrans.metrics import calibration_table, concordance_scorer, integrated_brier_scorer
from sksurvtrans.model_selection import compare_models


class MendedCox(BaseEstimator):
    """Mends anew in each fold, so that the held-out rows have no say in the model."""

    def fit(self, X, y):
        self.best_estimator_ = diagnostics.mend(CoxPH().fit(X, y), X, y).model
        return self

    def predict(self, X):
        return self.best_estimator_.predict(X)

    def predict_survival_function(self, X, **options):
        return self.best_estimator_.predict_survival_function(X, **options)


X, y = load_gbsg2()
cox = CoxPH().fit(X, y)
print("1. Check Cox's model\n", diagnostics.check_model(cox, X, y), sep="\n")

mended = diagnostics.mend(cox, X, y)
print("\n2. Mend it\n", mended, sep="\n")

print("\n3. Read the mended model\n")
patients = X.iloc[[0, 0]].assign(pnodes=[1, 10])
survival = mended.model.predict_survival_function(patients, times=[730, 1825])
for nodes, (two, five) in zip(patients["pnodes"], survival, strict=True):
    print(f"{nodes:2} positive node(s): {two:.0%} free of recurrence at 2 years, {five:.0%} at 5.")
plotting.plot_terms(mended.model, X, y)
save("mended")

print("\n4. Compare on held-out rows, in 5 folds\n")
forest = RandomSurvivalForest(100, min_samples_leaf=15, random_state=0)
models = {
    "Cox": CoxPH(),
    "Cox, mended": MendedCox(),
    "FlexibleCox": FlexibleCox(),
    "forest": make_pipeline(OneHotEncoder(), forest),
}
scoring = {"c": concordance_scorer, "brier": integrated_brier_scorer}
table = compare_models(models, X, y, scoring=scoring, random_state=0)
print(f"{'':12}{'C':>7}  {'gain on Cox (95% interval)':27}{'Brier':>7}  gain on Cox (95% interval)")
for name, row in table.iterrows():
    gains = [
        "{:+.3f} ({:+.3f} to {:+.3f})".format(*row.filter(like=f"{score}_diff")) * (name != "Cox")
        for score in scoring
    ]
    # A scorer's Brier score is negated, so that higher is better.
    print(f"{name:12}{row['c_mean']:7.3f}  {gains[0]:27}{-row['brier_mean']:7.3f}  {gains[1]}")
print("\nC is better when higher, and the Brier score when lower. A gain is an improvement.")

left, middle, right = panels(1, 3)
plotting.plot_comparison(table, ax=left)
plotting.plot_survival(mended.model, patients, labels=["1 node", "10 nodes"], ax=middle)
plotting.plot_calibration(calibration_table(mended.model, X, y, 1825), ax=right)
save("compare")

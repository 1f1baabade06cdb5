"""Develop a model of death within ten years, and validate it on people who were sampled later."""

from _figures import panels, save
from sksurv.datasets import load_flchain

from sksurvtrans import CoxPH, diagnostics, inference, metrics, plotting, report
from sksurvtrans.model_selection import bootstrap_validate
from sksurvtrans.terms import Spline

data, outcome = load_flchain()
data["light_chains"] = data["kappa"] + data["lambda"]
early = (data["sample.yr"].astype(int) <= 1996).to_numpy()
columns, horizon = ["age", "sex", "light_chains"], 3650
X, y = data.loc[early, columns], outcome[early]
X_later, y_later = data.loc[~early, columns], outcome[~early]

# Develop. The curves are fixed beforehand, so the bootstrap repeats all that looked at y.
basic = CoxPH(ties="efron", terms=[Spline("age", df=3)]).fit(X[["age", "sex"]], y)
model = CoxPH(ties="efron", terms=[Spline("age", df=3), Spline("light_chains", df=3)]).fit(X, y)
print(model.summary(), end="\n\n")
print(inference.term_tests(model, X, y), end="\n\n")
# With so many events the checks find small faults too. The validation shows what they cost.
print(diagnostics.check_model(model, X, y), end="\n\n")
print(bootstrap_validate(model, X, y, horizon, n_resamples=50, random_state=0), end="\n\n")

# Validate the frozen model, and see whether the assay adds to age and sex.
print(metrics.validate(model, X_later, y_later, horizon))
rivals = {"With light chains": (model, X_later), "Age and sex": (basic, X_later[["age", "sex"]])}
thresholds = [percent / 100 for percent in range(2, 61, 2)]
calibration, benefit = {}, {}
for name, (fitted, rows) in rivals.items():
    calibration[name] = metrics.calibration_curve(fitted, rows, y_later, horizon)
    benefit[name] = metrics.net_benefit(fitted, rows, y_later, horizon, thresholds)

axes = panels(2, 2)
plotting.plot_terms(model, X, y, columns=["age", "light_chains"], ax=axes[:2])
plotting.plot_calibration_curve(calibration, ax=axes[2])
plotting.plot_net_benefit(benefit, ax=axes[3])
save("external_validation")
page = report(model, X, y, held_out=(X_later, y_later), horizon=horizon, title="Death in ten years")
print(f"Saved {page.save('figures/external_validation.html')}")

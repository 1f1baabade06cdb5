"""Fan, Fine and Jeong: the progesterone receptor's effect in GBSG2 is far from a straight line."""

import numpy as np
from _figures import panels, save
from sksurv.datasets import load_gbsg2

from sksurvtrans import BoxCoxPH, CoxPH, inference, plotting
from sksurvtrans.metrics import explained_variation

X, y = load_gbsg2()
cox, model = CoxPH().fit(X, y), BoxCoxPH(columns=["pnodes", "progrec"]).fit(X, y)
effect = inference.effect_test(model, X, y, "progrec", random_state=0)
profile = inference.profile_likelihood(model, X, y, "progrec")
print(f"progrec matters, whatever its exponent: p = {effect.pvalue:.4f}.")
print(f"Its exponent is {profile.estimate:.2f} ({profile.low:.2f} to {profile.high:.2f}), not 1.")
print(f"Transforming it and pnodes lowers AIC from {cox.aic_:.0f} to {model.aic_:.0f}.")

times = np.linspace(200, 2200, 60)
variation = {
    "Box-Cox": explained_variation(model, X, y, times),
    "Cox": explained_variation(cox, X, y, times),
}
axes = panels(2, 2)
plotting.plot_transformation(model, X, y, "pnodes", ax=axes[0])
plotting.plot_transformation(model, X, y, "progrec", ax=axes[1])
plotting.plot_profile_likelihood(profile, ax=axes[2])
plotting.plot_explained_variation(times, variation, ax=axes[3])
save("box_cox")

"""Kraus: proportional hazards against proportional odds, for frail and able veterans."""

import numpy as np
from _figures import panels, save
from sksurv.datasets import load_veterans_lung_cancer

from sksurvtrans import plotting, two_sample

X, y = load_veterans_lung_cancer()
group = np.where(X["Karnofsky_score"] >= 60, "able", "frail")
axes = panels(2, 2)
for r, (left, right) in enumerate([axes[:2], axes[2:]]):
    rates = two_sample.proportional_rates(y, group, r=r)
    smooth = two_sample.smooth_test(y, group, r=r)
    process = two_sample.score_process_test(y, group, r=r, random_state=0)
    trend = two_sample.gill_schumacher_test(y, group, r=r)
    print(
        f"{rates.model.capitalize()}: ratio {np.exp(rates.coef):.1f}. Tests of fit: smooth p = "
        f"{smooth.pvalue:.2g}, supremum p = {process.pvalue:.2g}, "
        f"Gill-Schumacher p = {trend.pvalue:.2g}."
    )
    plotting.plot_two_sample(rates, log=True, ax=left)
    plotting.plot_process(process, ax=right)
save("two_sample")

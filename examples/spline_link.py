"""Huang and Liu: a curved link in the veterans' lung cancer trial, and how little to trust it."""

import warnings

from _figures import panels, save
from sksurv.datasets import load_veterans_lung_cancer

from sksurvtrans import SplineLinkPH, inference, plotting
from sksurvtrans.exceptions import RivalMaximumWarning

X, y = load_veterans_lung_cancer()
with warnings.catch_warnings():
    warnings.simplefilter("ignore", RivalMaximumWarning)  # they are printed below
    model = SplineLinkPH(n_knots=4).fit(X, y)
paper = inference.link_test(model, X, y, method="asymptotic")
honest = inference.link_test(model, X, y, n_resamples=39, n_jobs=2, random_state=0)
print(f"Against Cox, the chi-squared p-value is {paper.pvalue:.4f}.")
print(f"A short bootstrap of the whole search gives {honest.pvalue:.3f}.")
print(
    f"The direction is {inference.cox_angle(model, X, y):.0f} degrees from Cox's, and has rivals:"
)
print(model.maxima_.iloc[:3, :3].round(2))

left, right = panels(1, 2)
plotting.plot_link(model, X, y, ax=left)
plotting.plot_contrast(inference.column_contrast(model, X, y, "Treatment"), ax=right)
save("spline_link")

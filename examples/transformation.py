"""Yu, Sun and Zheng: in the veterans' trial the data allow proportional odds, not hazards."""

from _figures import panels, save
from sksurv.datasets import load_veterans_lung_cancer

from sksurvtrans import TransformationModel, inference, plotting

X, y = load_veterans_lung_cancer()
X = X[["Karnofsky_score", "Celltype", "Treatment"]]
chosen = TransformationModel(r="auto", method="npmle").fit(X, y)
low, high = chosen.r_interval_
print(f"r is {chosen.r_:.2f} ({low:.2f} to {high:.2f}); 0 is proportional hazards, 1 odds.")

model = TransformationModel(r=1).fit(X, y)
columns = ["Karnofsky_score", "Treatment"]
print("Empirical likelihood intervals for the log odds ratios:")
print(inference.empirical_likelihood_interval(model, X, y, columns=columns))

regions = [
    inference.empirical_likelihood_region(model, X, y, columns, confidence_level=level)
    for level in (0.95, 0.5)
]
left, right = panels(1, 2, width=6.5)
plotting.plot_region(*regions, ax=left)
plotting.plot_forest(model, step={"Karnofsky_score": 10}, ax=right)
save("transformation")

"""Marzec and Marzec: checking a Cox model on GBSG2, and competing risks after a transplant."""

from _figures import panels, save
from sksurv.datasets import load_cgvhd, load_gbsg2

from sksurvtrans import CoxPH, diagnostics, make_target, plotting

X, y = load_gbsg2()
model = CoxPH().fit(X, y)
for row in diagnostics.check_model(model, X, y).query("failed").itertuples():
    print(f"{row.check} of {row.term}: adjusted p = {row.adjusted_pvalue:.1g}. {row.advice}")
transformed = diagnostics.martingale_test(model, X, y)
print(f"Over time, the transformed score process gives p = {transformed.pvalue:.3f}.")

axes = panels(2, 2)
for ax, against in zip(axes, ["pnodes", "time"], strict=False):
    result = diagnostics.cumulative_residual_test(model, X, y, against=against, random_state=0)
    plotting.plot_process(result, ax=ax)
plotting.plot_process(transformed, ax=axes[2])
plotting.plot_schoenfeld(model, X, y, "age", ax=axes[3])
save("model_checks")

# Each cause gets its own model, in which the other causes are censorings.
X, outcome = load_cgvhd()
X, transitions = X[["tx", "age"]], {}
for code, cause in [(1, "graft-versus-host disease"), (2, "relapse")]:
    y = make_target(time=outcome["ftime"], event=outcome["status"], event_value=code)
    transitions[cause] = CoxPH().fit(X, y), X, y
print(diagnostics.multistate_test(transitions))

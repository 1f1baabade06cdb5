"""What FlexibleCox finds, and how well its intervals cover, where the truth is known."""

import numpy as np

from sksurvtrans import CoxPH, FlexibleCox, diagnostics

from .common import Settings, censor, main, rate

TIMES = np.array([0.2, 0.6, 1.5])
# The rows, the columns, and the log risk before and after time 0.5.
DESIGNS = {
    "lines": (400, 6, lambda X, late: X[:, :3] @ [0.7, 0.4, 0.2]),
    "2 of 40 columns": (200, 40, lambda X, late: X[:, 0] + 0.7 * X[:, 1]),
    "a U and a wave": (
        400,
        6,
        lambda X, late: 0.4 * X[:, 0] ** 2 + 0.6 * np.sin(2 * X[:, 1]) - 0.4,
    ),
    "an effect that ends": (400, 6, lambda X, late: X[:, 0] * (not late) + 0.4 * X[:, 1]),
    "a product alone": (1000, 6, lambda X, late: 0.5 * X[:, 0] + 0.5 * X[:, 2] * X[:, 4]),
}


def trial(rng: np.random.Generator, design: str) -> dict:
    n, p, risk = DESIGNS[design]
    X = rng.normal(size=(n + 50, p))
    X[:, 1:] = 0.95 * X[:, 1:] + 0.3 * X[:, :-1]
    early, late = np.exp(risk(X, False)), np.exp(risk(X, True))
    draw = rng.exponential(size=len(X))
    y = censor(rng, np.where(draw < early / 2, draw / early, 0.5 + (draw - early / 2) / late))
    hazard = np.outer(early, np.minimum(TIMES, 0.5)) + np.outer(late, np.maximum(TIMES - 0.5, 0))
    data, new, truth = (X[:n], y[:n]), X[n:], np.exp(-hazard[n:])
    model = FlexibleCox().fit(*data)
    low, high = model.predict_survival_interval(new, TIMES)
    pairs = [name for name in model.coef_names_ if ":" in name]
    errors = [
        ((fit.predict_survival_function(new, times=TIMES) - truth) ** 2).mean()
        for fit in (model, CoxPH().fit(*data))
    ]
    return {
        "error": errors[0],
        "Cox": errors[1],
        "covered": ((low <= truth) & (truth <= high)).mean(),
        "true pair": "x2:x4[1]" in pairs and design == "a product alone",
        "pairs": len(pairs),
        "alarm": diagnostics.check_model(model, *data)["failed"].any(),
    }


def simulated(settings: Settings) -> list[dict]:
    rows = []
    for design, (n, p, _) in DESIGNS.items():
        runs = settings.simulate(trial, 40, design)
        rows.append(
            {
                "truth": design,
                "size": f"{n:,} x {p}",
                "error": f"{np.sqrt(runs['error'].mean()):.3f}",
                "Cox's error": f"{np.sqrt(runs['Cox'].mean()):.3f}",
                "coverage": f"{runs['covered'].mean():.3f} ({runs['covered'].sem():.3f})",
                "the true product": rate(runs["true pair"]) if runs["true pair"].any() else "",
                "a false product": rate(runs["pairs"] > runs["true pair"]),
                "a failed check": rate(runs["alarm"]),
            }
        )
    return rows


if __name__ == "__main__":
    main(__doc__, {"flexible-simulated": simulated})

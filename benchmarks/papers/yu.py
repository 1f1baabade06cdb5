"""Yu, Sun and Zheng (2011)."""

import itertools
from functools import cache

import numpy as np
import pandas as pd

from sksurvtrans import CoxPH, TransformationModel, datasets, make_target
from sksurvtrans.inference import empirical_likelihood_interval, empirical_likelihood_test

from ..common import Settings, reference_data
from .cells import numbers, rate_cell

METHODS = {"NA": "wald", "LL": "lu-liang", "ELR": "chi2"}
R_VALUES = (0, 0.5, 1, 1.5, 2)
# Down: independent and dependent censoring; 10%, 30% and 50% of it; the METHODS.
# Across: the R_VALUES, each at the levels 0.05 and 0.1.
TABLE_1 = numbers("""
0.041 0.089 0.038 0.078 0.033 0.080 0.034 0.065 0.032 0.072
0.064 0.128 0.056 0.103 0.056 0.125 0.061 0.118 0.056 0.099
0.059 0.115 0.063 0.103 0.060 0.098 0.057 0.109 0.051 0.103
0.042 0.092 0.036 0.097 0.036 0.093 0.031 0.068 0.039 0.081
0.061 0.118 0.069 0.119 0.062 0.114 0.049 0.102 0.050 0.103
0.061 0.113 0.056 0.114 0.055 0.107 0.055 0.098 0.053 0.104
0.051 0.090 0.043 0.081 0.036 0.090 0.030 0.079 0.039 0.074
0.050 0.098 0.053 0.113 0.061 0.116 0.046 0.117 0.053 0.117
0.058 0.111 0.042 0.090 0.057 0.117 0.054 0.109 0.044 0.098
0.042 0.090 0.046 0.107 0.032 0.071 0.038 0.079 0.037 0.084
0.062 0.133 0.065 0.129 0.063 0.123 0.055 0.109 0.062 0.125
0.067 0.122 0.064 0.118 0.061 0.105 0.063 0.099 0.056 0.112
0.043 0.095 0.047 0.101 0.031 0.071 0.036 0.077 0.037 0.087
0.067 0.128 0.064 0.111 0.047 0.096 0.053 0.105 0.052 0.105
0.068 0.118 0.057 0.109 0.052 0.096 0.051 0.102 0.041 0.104
0.050 0.108 0.051 0.098 0.028 0.071 0.036 0.091 0.039 0.086
0.073 0.114 0.060 0.117 0.061 0.113 0.058 0.116 0.052 0.109
0.066 0.120 0.048 0.103 0.052 0.099 0.050 0.095 0.048 0.094
""")
TABLE_2 = numbers("""
0.059 0.099 0.045 0.096 0.041 0.085 0.035 0.085 0.034 0.076
0.068 0.119 0.057 0.121 0.062 0.123 0.061 0.116 0.063 0.108
0.063 0.109 0.059 0.110 0.059 0.112 0.051 0.115 0.051 0.106
0.053 0.095 0.048 0.099 0.042 0.094 0.037 0.084 0.031 0.079
0.059 0.111 0.063 0.112 0.054 0.122 0.058 0.118 0.063 0.108
0.057 0.108 0.058 0.110 0.055 0.116 0.053 0.112 0.056 0.104
0.054 0.090 0.037 0.082 0.045 0.088 0.040 0.085 0.036 0.089
0.061 0.102 0.055 0.097 0.054 0.098 0.056 0.109 0.056 0.109
0.062 0.096 0.053 0.095 0.051 0.089 0.053 0.103 0.053 0.106
0.059 0.100 0.045 0.096 0.038 0.081 0.036 0.087 0.039 0.077
0.070 0.120 0.052 0.115 0.053 0.109 0.063 0.122 0.062 0.118
0.068 0.119 0.052 0.102 0.055 0.108 0.056 0.113 0.053 0.110
0.051 0.095 0.046 0.091 0.038 0.078 0.032 0.073 0.033 0.079
0.068 0.113 0.051 0.099 0.058 0.114 0.051 0.106 0.057 0.101
0.063 0.105 0.053 0.098 0.058 0.106 0.054 0.101 0.061 0.103
0.048 0.112 0.043 0.088 0.031 0.085 0.037 0.072 0.038 0.079
0.065 0.118 0.053 0.107 0.052 0.111 0.056 0.100 0.053 0.101
0.057 0.117 0.049 0.103 0.055 0.108 0.058 0.099 0.049 0.094
""")
# Down: 90% and 95%, each for LogBUN and HGB. Across: the two ends for NA and r = 0, 1 and 2.
TABLE_3 = numbers("""
0.7260 2.7870 0.6156 2.7069 1.0223 3.7963 1.3854 4.9392
-0.2113 -0.0227 -0.2199 -0.0224 -0.3778 -0.0460 -0.5407 -0.0681
0.5292 2.9788 0.3950 2.8669 0.7035 4.0346 0.9733 5.2614
-0.2293 -0.0047 -0.2401 -0.0049 -0.4143 -0.0176 -0.5929 -0.0291
""")


def trial(rng: np.random.Generator, dependent: bool, censoring: float, r: float) -> dict:
    data, y = datasets.make_transformation(
        r=r, censoring=censoring, dependent_censoring=dependent, random_state=rng
    )
    fit = TransformationModel(r=r).fit(X := data.to_numpy(), y), X, y
    return {
        f"{name} {number}": empirical_likelihood_test(*fit, method=method, **null).pvalue
        for name, method in METHODS.items()
        for number, null in [(1, {"value": [0, 1]}), (2, {"value": 1, "columns": 1})]
    }


@cache
def runs_of(settings: Settings, *design: float) -> pd.DataFrame:
    return settings.simulate(trial, 1000, *design)


def table(settings: Settings, number: int, printed: np.ndarray) -> list[dict]:
    designs = list(itertools.product((False, True), (0.1, 0.3, 0.5), METHODS))
    return [
        {"level": level, "censoring": f"{share:.0%}{', dependent' * dependent}", "test": name}
        | {
            f"r = {r}": rate_cell(
                runs_of(settings, dependent, share, r)[f"{name} {number}"] <= level, rate
            )
            for r, rate in zip(R_VALUES, rates[k::2], strict=True)
        }
        for k, level in enumerate((0.05, 0.1))
        for (dependent, share, name), rates in zip(designs, printed, strict=True)
    ]


def table_3(settings: Settings) -> list[dict]:
    if (data := reference_data("myeloma.csv")) is None:
        return []
    X, rows = data[["LogBUN", "HGB"]], []
    y = make_target(time=data["Time"] + 1e-6 * np.arange(len(data)), event=data["VStatus"])
    for level, printed in zip((0.9, 0.95), TABLE_3.reshape(2, 2, 4, 2), strict=True):
        found = {"Wald, r = 0": CoxPH().fit(X, y).summary(level)}
        for r in (0, 1, 2):
            model = TransformationModel(r=r).fit(X, y)
            found[f"r = {r}"] = empirical_likelihood_interval(model, X, y, confidence_level=level)
        for column, theirs in zip(X.columns, printed, strict=True):
            cells = {
                name: "({:.3f}, {:.3f}) / ({:.3f}, {:.3f})".format(
                    *ours.loc[column, ["low", "high"]], *ends
                )
                for (name, ours), ends in zip(found.items(), theirs, strict=True)
            }
            rows.append({"level": level, "column": column} | cells)
    return rows


TABLES = {
    "yu-1": lambda settings: table(settings, 1, TABLE_1),
    "yu-2": lambda settings: table(settings, 2, TABLE_2),
    "yu-3": table_3,
}

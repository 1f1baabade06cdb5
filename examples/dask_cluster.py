"""Resampling on a Dask cluster. It needs ``pip install "dask[distributed]"``."""

import joblib
from dask.distributed import Client, LocalCluster
from sksurv.datasets import load_gbsg2

from sksurvtrans import BoxCoxPH
from sksurvtrans.inference import effect_test

if __name__ == "__main__":
    X, y = load_gbsg2()
    model = BoxCoxPH(columns=["pnodes"]).fit(X, y)
    here = effect_test(model, X, y, "tsize", random_state=0)
    # For a real cluster, give Client its scheduler's address; each worker needs sksurvtrans.
    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local, Client(local), joblib.parallel_config(backend="dask"):
        there = effect_test(model, X, y, "tsize", random_state=0)
    print(f"p = {here.pvalue} in this process, and {there.pvalue} on the cluster.")

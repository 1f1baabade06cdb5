"""Check an installed copy, with none of the extras."""

from importlib.resources import files

from sksurv.datasets import load_gbsg2

import sksurvtrans

X, y = load_gbsg2()
assert "site-packages" in sksurvtrans.__file__
assert files("sksurvtrans").joinpath("py.typed").is_file()
assert sksurvtrans.BoxCoxPH(columns=["pnodes", "progrec"]).fit(X, y).score(X, y) > 0.7
print(f"sksurvtrans {sksurvtrans.__version__} works.")

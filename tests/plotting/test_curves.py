"""What the figures of survival and incidence draw."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from sksurvtrans import make_competing_target, make_target
from sksurvtrans.exceptions import InputError
from sksurvtrans.nonparametric import cumulative_incidence, kaplan_meier
from sksurvtrans.plotting import plot_incidence, plot_kaplan_meier

TIME, GROUP = [1, 2, 3, 4, 2, 6], ["$a_b^$"] * 4 + ["_c"] * 2


def test_kaplan_meier():
    curves = kaplan_meier(make_target(time=TIME, event=[1, 0, 1, 0, 0, 0]), GROUP)
    ax = plot_kaplan_meier(curves, times=[0, 3, 6], ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert_allclose(ax.lines[0].get_xydata(), [[0, 1], [1, 0.75], [3, 0.375], [4, 0.375]])
    assert_allclose(ax.lines[1].get_xydata(), [[2, 0.75], [4, 0.375]])
    assert_allclose(ax.lines[2].get_xydata(), [[0, 1], [6, 1]])
    words = [text.get_text() for text in ax.texts]
    assert words == ["Number at risk", r"\$a_b^\$", "4", "2", "0", "_c", "2", "1", "1"]
    off = dict.fromkeys(["intervals", "censoring", "at_risk"], False)
    bare = plot_kaplan_meier(curves, **off, ax=Figure().subplots())
    assert (len(bare.lines), len(bare.collections), len(bare.texts)) == (2, 0, 0)


def test_a_row_that_is_continued_has_no_censoring_mark():
    y = make_target(entry=[0, 2, 0], time=[2, 5, 3], event=[0, 1, 0])
    ax = plot_kaplan_meier(kaplan_meier(y), ax=Figure().subplots())
    assert ax.lines[1].get_xdata().tolist() == [3]


def test_incidence():
    curves = cumulative_incidence(make_competing_target(time=TIME, cause=[1, 0, 2, 0, 2, 0]), GROUP)
    ax = plot_incidence(curves, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], [0.25, 0, 0.375, 0.5])
    assert ax.get_legend().get_texts()[-1].get_text() == "_c, cause 2"
    assert "cause 2" in plot_incidence(curves, cause=2, ax=Figure().subplots()).get_ylabel()
    with pytest.raises(InputError, match="result of kaplan_meier"):
        plot_kaplan_meier(curves)


def test_long_curves_are_thinned():
    y = make_target(time=np.arange(50_000), event=np.ones(50_000))
    line = plot_kaplan_meier(kaplan_meier(y), ax=Figure().subplots()).lines[0]
    assert len(line.get_xdata()) < 5000 and line.get_ydata()[-1] == 0

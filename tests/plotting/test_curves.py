"""What the figures of survival and incidence draw."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sksurv.datasets import load_gbsg2

from sksurvtrans import ParametricModel, make_competing_target, make_target
from sksurvtrans.exceptions import InputError
from sksurvtrans.nonparametric import cumulative_incidence, kaplan_meier
from sksurvtrans.plotting import plot_extrapolation, plot_incidence, plot_kaplan_meier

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


def test_log_log_scale_with_the_test_and_the_readers_words():
    X, y = load_gbsg2()
    curves = kaplan_meier(y, X["horTh"])
    words = {"labels": {"horTh": "Therapy", "horTh=yes": "Tamoxifen"}, "time_unit": "days"}
    ax = plot_kaplan_meier(curves, scale="log-log", test=True, **words, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    times, heights = (values[1:-1] for values in ax.lines[0].get_data())
    survival = curves.at(times).loc["no", "estimate"]
    assert_allclose(heights, np.log(-np.log(survival)))
    assert ax.get_xscale() == "log" and ax.get_xlabel() == "Time (days)"
    legend = [text.get_text() for text in [ax.get_legend().get_title(), *ax.get_legend().texts]]
    assert legend == ["Therapy", "no", "Tamoxifen", "Log-rank p = 0.003"]  # R's survdiff: 0.0034
    for options, message in [
        ({"scale": "log"}, "scale"),
        ({"scale": "log-log", "times": [0, 100]}, "time 0"),
        ({"labels": {"arm": "Arm"}}, "'arm'"),
    ]:
        with pytest.raises(InputError, match=message):
            plot_kaplan_meier(curves, **options, ax=Figure().subplots())
    with pytest.raises(InputError, match="group"):
        plot_kaplan_meier(kaplan_meier(y), test=True, ax=Figure().subplots())


def test_marks_of_censoring_leave_a_large_curve_in_sight():
    rng = np.random.default_rng(0)
    y = make_target(time=rng.exponential(size=20_000), event=rng.random(20_000) < 0.5)
    marks = plot_kaplan_meier(kaplan_meier(y), ax=Figure().subplots()).lines[1].get_xdata()
    assert 30 < len(marks) <= 60 and np.isin(marks, y["time"][~y["event"]]).all()


def test_the_band_under_an_extrapolation_allows_for_the_clusters():
    """Two copies of each row in one cluster hold no more information than the row alone."""
    X, y = load_gbsg2()
    bands = []
    for rows in (np.arange(100), np.arange(200) // 2):
        data = X[["age"]].iloc[rows], y[rows]
        model = ParametricModel().fit(*data, cluster=rows)
        ax = plot_extrapolation(model, *data, 3000, cluster=rows, ax=Figure().subplots())
        bands.append(ax.collections[0].get_paths()[0].vertices)
    assert_allclose(*bands)

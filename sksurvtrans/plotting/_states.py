"""Figures of a multi-state process: the stacked probabilities, and the diagram of its states."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.wrappers import final_step
from .._base.checks import check_choice, check_number, listing
from .._base.typing import Array
from .._data.arguments import read_times
from .._data.table import count_rows
from .._data.text import find_label
from .._results.wording import Wording, group_keys
from ..exceptions import InputError, InputTypeError
from ..nonparametric import StateProbabilities
from . import _style as style
from ._style import Panels

if TYPE_CHECKING:
    from collections.abc import Mapping

    from matplotlib.axes import Axes

_MOST_STEPS = 2000  # more than a figure has pixels across
_MOST_PANELS = 12
_HATCHES = ("", "//", "..", "xx")


class _Stack(NamedTuple):
    """One panel: each state's probability, from each time to the next."""

    title: str
    times: Array
    probabilities: Array


def plot_states(
    source: Any,
    X: Any = None,
    *,
    kind: str = "stacked",
    group: Any = None,
    times: ArrayLike | None = None,
    start: Any = None,
    since: float = 0,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    ax: Any = None,
) -> Axes | Panels:
    """Draw the probabilities of the states on top of one another, or the diagram of the states.

    Parameters
    ----------
    source : StateProbabilities or MultiState
        From :func:`~sksurvtrans.nonparametric.state_probabilities`, with a panel for each group.
        Or a fitted model, perhaps in a pipeline, with a panel for each row of ``X``.
    X : array-like or DataFrame of shape (n_rows, n_columns), optional
        The rows for which a model predicts.
    kind : {"stacked", "diagram"}, default="stacked"
        The diagram has a box for each state, and an arrow with its count for each kind of move.
    group : optional
        Draw this group alone. By default the diagram counts the moves of all groups.
    times : array-like, optional
        The ticks. The curves end at the last, and by default with the follow-up.
    start, since : optional
        The state that a model's rows are in, and when: see ``predict_state_probability``.
    labels : dict, optional
        The reader's words for states, and for groups by keys such as ``"arm=B"``.
    time_unit : str, optional
        Such as ``"days"``.
    ax : Axes or sequence of Axes, optional
        One for each panel.

    Returns
    -------
    Axes
        For several panels, a flat array of them, which has the attribute ``figure``.
    """
    observed = isinstance(source, StateProbabilities)
    model = None if observed else _fitted(source)
    diagram = check_choice("kind", kind, ("stacked", "diagram")) == "diagram"
    since = check_number("since", since, 0)
    unused = {"group": group} if not observed else {}
    if observed or diagram:
        unused |= {"X": X, "start": start, "since": since or None}
    if diagram:
        unused |= {"times": times, "time_unit": time_unit}
    if given := [name for name, value in unused.items() if value is not None]:
        what = "curves without a model" if observed else "a model"
        raise InputError(f"{listing(given)} cannot be used with kind={kind!r} for {what}.")

    states = list(source.states if model is None else model.states_)
    groups = _chosen_groups(source, group) if observed else []
    named = group_keys(source.group_name, source.groups) if observed else []
    words = Wording.read(labels, time_unit, [*states, *named])
    names = [words.name(state) for state in states]
    if diagram:
        table = source.transitions if model is None else model.transitions_
        if group is not None:
            table = source._steps[groups[0]].transitions()
        return _draw_diagram(_axes(ax, 1)[0], table, states, names)

    ticks = None if times is None else np.unique(read_times(times))
    if ticks is not None and ticks.max(initial=0.0) <= since:
        raise InputError(f"times must hold a time after {since:g}, at which the curves start.")
    if model is None:
        axes = _axes(ax, len(groups))
        stacks = _observed_stacks(source, groups, ticks, words)
    elif X is None:
        raise InputError(
            "Pass the row of X to predict for, such as X.iloc[[0]]; or kind='diagram'."
        )
    else:
        axes = _axes(ax, count_rows(X))
        stacks = _predicted_stacks(source, X, ticks, start, since)
    end = max(stack.times[-1] for stack in stacks) if ticks is None else ticks[-1]
    axes = [style.axes(panel, words.time_axis, "Probability of each state") for panel in axes]
    for panel, stack in zip(axes, stacks, strict=True):
        bands = _draw_stack(panel, stack)
        if ticks is not None:
            panel.set_xticks(ticks)
        panel.set(xlim=(since, end or 1.0), ylim=(0, 1))
    _legend_beside(axes, bands, names)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object).view(Panels)


def _fitted(source: Any) -> Any:
    model = final_step(source)[0]
    if not hasattr(model, "transitions_"):
        unfitted = "an unfitted " if hasattr(model, "predict_state_probability") else ""
        raise InputTypeError(
            "plot_states draws the result of state_probabilities, or a fitted MultiState; got "
            f"{unfitted}{type(model).__name__}."
        )
    return model


def _chosen_groups(curves: StateProbabilities, group: Any) -> list[Any]:
    if group is None:
        return curves.groups
    if (position := find_label(group, curves.groups)) is None:
        raise InputError(f"group={group!r} is not one of the groups {listing(curves.groups)}.")
    return [curves.groups[position]]


def _axes(ax: Any, count: int) -> list[Any]:
    """The caller's axes, or new ones; a single new one is left to `style.axes`."""
    if not 0 < count <= _MOST_PANELS:
        raise InputError(
            f"There are {count} panels to draw, and at most {_MOST_PANELS} fit. Choose one group "
            "with group=, or a few rows of X."
        )
    if ax is None:
        if count == 1:
            return [None]
        panels = style.grid(count)
        figure = panels[0].figure
        figure.set_size_inches(figure.get_size_inches() + np.array([2.0, 0.5]))  # for the legend
        return list(panels)
    if len(given := np.ravel(ax)) < count:
        raise InputError(
            f"ax has {len(given)} axes, but there are {count} panels to draw. Pass one for each, "
            "or choose one group with group=, or one row of X."
        )
    return list(given[:count])


def _grid(event_times: Array, first: float, last: float) -> Array:
    """Every step of a curve that has few, and otherwise evenly spaced times."""
    inside = event_times[(first < event_times) & (event_times < last)]
    if len(inside) > _MOST_STEPS:
        return np.linspace(first, last, _MOST_STEPS)
    return np.concatenate([[first], inside, [last]])


def _observed_stacks(
    curves: StateProbabilities, groups: list[Any], ticks: Array | None, words: Wording
) -> list[_Stack]:
    stacks, column = [], curves.group_name
    for label in groups:
        steps = curves._steps[label]
        end = min(curves.last_times[label], np.inf if ticks is None else ticks[-1])
        curves._warn_of_group(curves.groups.index(label), end, past_end=False)
        grid = _grid(steps.curve.time, 0.0, end)
        title = "" if column is None else f"{words.name(column)}: {words.category(column, label)}"
        stacks.append(_Stack(title, grid, steps.probability[:, steps.passed(grid)]))
    return stacks


def _predicted_stacks(
    source: Any, X: Any, ticks: Array | None, start: Any, since: float
) -> list[_Stack]:
    model, rows = final_step(source, X)
    end = model.unique_times_[-1] if ticks is None else ticks[-1]
    if end <= since:
        raise InputError(
            f"since={since:g} is not before the end of follow-up, {end:g}. Pass times=."
        )
    # The even times are for smooth baselines, which change between the observed times too.
    grid = np.union1d(_grid(model.unique_times_, since, end), np.linspace(since, end, 400))
    by_state = [
        model.predict_state_probability(rows, grid, state=state, start=start, since=since)
        for state in model.states_
    ]
    found = np.stack(by_state, axis=1)
    index = X.index if isinstance(X, pd.DataFrame) else range(len(found))
    return [
        _Stack(f"Row {name}" if len(found) > 1 else "", grid, row)
        for name, row in zip(index, found, strict=True)
    ]


def _look(k: int) -> dict[str, Any]:
    """For the k-th state: a tint of a line's colour, and hatches once the colours are used up."""
    from matplotlib.colors import to_rgb

    tint = 1 - 0.6 * (1 - np.array(to_rgb(style.line_style(k)["color"])))
    return {"facecolor": tuple(tint), "hatch": _HATCHES[k // 7 % len(_HATCHES)]}


def _draw_stack(ax: Axes, stack: _Stack) -> list[Any]:
    """The first state is at the bottom, so that the top of the living states is their survival."""
    tops = np.cumsum(stack.probabilities, axis=0)
    bands = [
        ax.fill_between(stack.times, top - height, top, step="post", linewidth=0, **_look(k))
        for k, (top, height) in enumerate(zip(tops, stack.probabilities, strict=True))
    ]
    ax.step(stack.times, tops[:-1].T, where="post", color="0.2", linewidth=0.7)
    if stack.title:
        ax.set_title(style.text(style.folded(stack.title, 36)), fontsize="medium")
    return bands


def _legend_beside(axes: list[Axes], bands: list[Any], names: list[str]) -> None:
    """Right of the rightmost panel, in the order of the bands from the top."""
    ax = max(axes, key=lambda panel: round(panel.get_position().x1, 3))
    style.move_beside(style.legend(ax, bands[::-1], [style.folded(n, 22) for n in names[::-1]]))
    style.make_room(ax)


def _draw_diagram(
    ax: Axes | None, table: pd.DataFrame, states: list[Any], names: list[str]
) -> Axes:
    """The states stand clockwise on a circle, so that no straight arrow runs through a box."""
    from matplotlib.patches import FancyArrowPatch

    n = len(states)
    ax = style.axes(ax, "", "", height=max(3.4, 0.9 * n), width=max(6.0, 1.3 * n))
    ax.set_axis_off()
    ax.set_aspect("equal")  # a curved arrow then lies where its count is put
    angle = np.pi * (1 - 2 * np.arange(n) / n)
    if n == 3:  # illness and death: a triangle that stands on its base
        angle += np.pi / 6
    place = np.column_stack([np.cos(angle), np.sin(angle)])
    (left, bottom), (right, top) = place.min(axis=0), place.max(axis=0)
    ax.set(xlim=(left - 0.45, right + 0.45), ylim=(bottom - 0.3, top + 0.3))
    boxes = []
    for k, (name, (x, y)) in enumerate(zip(names, place, strict=True)):
        box = {"boxstyle": "round,pad=0.6", "edgecolor": "0.2", "facecolor": _look(k)["facecolor"]}
        label = style.text(style.folded(name, 18))
        boxes.append(ax.text(x, y, label, ha="center", va="center", bbox=box))
    counts = np.zeros((n, n))
    counts[[states.index(state) for state in table.index]] = table.to_numpy()[:, :n]
    moves = np.argwhere(counts)
    # Two arrows between one pair of states each keep to their own side.
    curvature = 0.15 * (counts.T[counts > 0] > 0)
    spots = _count_places(place[moves], curvature)
    for (a, b), bow, spot in zip(moves, curvature, spots, strict=True):
        arrow = FancyArrowPatch(
            place[a],
            place[b],
            patchA=boxes[a].get_bbox_patch(),
            patchB=boxes[b].get_bbox_patch(),
            connectionstyle=f"arc3,rad={bow}",
            arrowstyle="-|>",
            mutation_scale=14,
            color="0.2",
            zorder=4,  # the boxes must be drawn first, to have a size
        )
        ax.add_patch(arrow)
        count = f"{counts[a, b]:,.1f}".removesuffix(".0")
        backing = {"boxstyle": "round,pad=0.2", "facecolor": "white", "linewidth": 0}
        ax.text(spot[0], spot[1], count, ha="center", va="center", bbox=backing, zorder=5)
    return ax


def _count_places(ends: Array, curvature: Array) -> list[Array]:
    """On each arrow, the point nearest its middle that is clear of the other arrows."""
    share = np.linspace(0, 1, 41)[:, None]
    paths = [
        a + share * (b - a) + 2 * bow * share * (1 - share) * (b - a)[::-1] * [1, -1]
        for (a, b), bow in zip(ends, curvature, strict=True)
    ]
    tried, places = sorted(range(12, 29), key=lambda k: abs(k - 20)), []
    for k, path in enumerate(paths):
        others = np.vstack([np.full((1, 2), np.inf), *paths[:k], *paths[k + 1 :]])
        room = np.linalg.norm(path[tried, None] - others, axis=2).min(axis=1)
        places.append(path[tried[np.minimum(room, 0.15).argmax()]])
    return places

"""Paths through the plane of two components."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import altair as alt
import numpy as np
import pandas as pd
from scipy import stats

from metabkit import charts
from metabkit.core.errors import InputError, require_known
from metabkit.dppca.draws import thinned_positions
from metabkit.dppca.tables import visits_of

if TYPE_CHECKING:
    from metabkit.dppca.result import Result

_WIDTH = 600
_HEIGHT = 440
_MOST_VISITS = 1500
_FEW_SERIES = 20  # up to here every path has arrows; beyond, they would hide the paths
_MOST_LABELS = 12
_ARROW = "M0,-1.1L0.75,0.9L0,0.45L-0.75,0.9Z"
_SPREAD = ["xx", "xy", "yy"]
_CORNERS = 32


@dataclass(frozen=True)
class _Plane:
    """Fixed axes, so that arrows and labels can be placed in pixels."""

    x: Any
    y: Any
    colour: alt.Color
    pixels: np.ndarray  # per unit of x and of y

    def marks(self, table: pd.DataFrame) -> alt.Chart:
        rounded = table.map(lambda v: float(f"{v:.5g}") if isinstance(v, float) else v)
        return alt.Chart(rounded.assign(time=table["time"])).encode(self.x, self.y, self.colour)


def subject_paths(
    result: "Result", subjects: Sequence[str] | None, components: tuple[int, int], shift: bool
) -> charts.Chart:
    """See `Result.plot_trajectories`."""
    visits = _visits(result, components, shift)
    notes = _notes(result, shift)
    if subjects is not None:
        subjects = [subjects] if isinstance(subjects, str) else subjects
        known = visits["subject"]
        for name in subjects:
            require_known(name, list(known.unique()), "subject")
        if not len(subjects):
            return charts.message("Trajectories", "No subject was chosen.")
        visits = visits[known.isin(subjects)]
        plane = _plane(result, components, visits, visits)
        layers = _bold(_placed(visits, plane, named=True), plane, width=1.8)
        return _finish(
            layers,
            "Trajectories of chosen subjects",
            ["Labels give the time, and at the start the subject. Shaded: 95% regions.", *notes],
        )

    means = _means(visits)
    series = visits["series"].unique()
    followed = len(series) < len(visits)
    each = "Thin: each subject." if followed else "Dots: single samples."
    shown = series[
        thinned_positions(len(series), max(1, _MOST_VISITS * len(series) // len(visits)))
    ]
    if len(shown) < len(series):
        notes.append(f"{len(shown):,} of {len(series):,} series are drawn. Means are of all.")
    visits = visits[visits["series"].isin(shown)]
    plane = _plane(result, components, pd.concat([visits, means]), None)
    base = plane.marks(_placed(visits, plane))
    faint = float(np.clip(1.6 / np.sqrt(len(shown)), 0.1, 0.4))
    hover = alt.selection_point(
        name="pointed", fields=["subject"], on="pointerover", clear="pointerout", empty=False
    )
    tooltip = [
        "subject:N",
        "group:N",
        alt.Tooltip("when:N", title="time"),
        *(alt.Tooltip(f"{axis}:Q", format=".3~g", title=getattr(plane, axis)["title"].split()[0])
          for axis in "xy"),
    ]  # fmt: skip
    paths = base.encode(detail="series:N", order="time:Q")
    layers = [
        paths.mark_line(strokeWidth=0.9, opacity=faint),
        base.mark_circle(
            size=14 if followed else 45, opacity=min(1.5 * faint, 0.5) if followed else 0.5
        ),
    ]
    if len(shown) <= _FEW_SERIES:
        layers.append(_arrows(base, 45, faint + 0.1))
    layers += _bold(_placed(means, plane), plane, width=3.2, regions=False)
    # A white veil over everything else makes the subject under the pointer stand out.
    chosen = base.transform_filter(hover)
    veil = chosen.transform_aggregate(n="count()").transform_filter("datum.n > 0")
    corners = {"x": 0, "y": 0, "x2": _WIDTH, "y2": _HEIGHT, "color": "white"}
    layers += [
        veil.mark_rect(opacity=0.7).encode(**{k: alt.value(v) for k, v in corners.items()}),
        *_bold(chosen, plane, width=2),
        paths.mark_line(strokeWidth=7, opacity=0.001).encode(tooltip=tooltip[:2]),
        base.mark_circle(size=170, opacity=0.001).encode(tooltip=tooltip).add_params(hover),
    ]
    lead = f"{each} Thick: group means, labelled with the time."
    return _finish(layers, "Trajectories", [lead, *notes])


def group_paths(result: "Result", components: tuple[int, int], shift: bool) -> charts.Chart:
    """See `Result.plot_group_means`."""
    means = _means(_visits(result, components, shift))
    plane = _plane(result, components, means, means)
    lead = "Labels give the time. Shaded: 95% regions for each mean."
    layers = _bold(_placed(means, plane), plane, width=2.6)
    return _finish(layers, "Trajectories of the group means", [lead, *_notes(result, shift)])


def _finish(layers: list[Any], title: str, subtitle: list[str]) -> charts.Chart:
    return charts.finish(alt.layer(*layers, width=_WIDTH, height=_HEIGHT), title, subtitle)


def _notes(result: "Result", shift: bool) -> list[str]:
    if result.settings.center == "once":
        return ["Features were centred once, so a shift that all subjects share is visible."]
    fate = "is added back along these axes" if shift else "is not shown"
    return [f"Features were centred at each time. The shift that all subjects share {fate}."]


def _visits(result: "Result", components: tuple[int, int], shift: bool) -> pd.DataFrame:
    """Each visit's position, its posterior covariance and the squared radius of its region.

    With one component, x is the time.
    """
    q = result.settings.components
    if q > 1 and not (len(set(components)) == 2 and set(components) <= set(range(1, q + 1))):
        raise InputError(f"components is {components}. Give two different numbers from 1 to {q}.")
    posterior = result.posterior["posterior"].to_dataset()
    table = visits_of(posterior)
    pair = list(components) if q > 1 else [1, 1]
    draws = posterior["scores"].sel(component=pair).to_numpy().reshape(-1, len(table), 2)
    centre = draws.mean(axis=0, dtype=float)
    dx, dy = (draws - centre).T
    if shift:
        shifts = result.alignment.pivot(index="time", columns="component", values="shift")
        centre += shifts.loc[table["time"], pair].to_numpy()
    if q == 1:
        centre[:, 0] = table["time"]
        dx = 0 * dx
    return table.assign(
        series=table.groupby(["group", "subject"]).ngroup(),
        when=table["time"].map(result.study.time_label),
        x=centre[:, 0],
        y=centre[:, 1],
        xx=(dx * dx).mean(axis=1),
        xy=(dx * dy).mean(axis=1),
        yy=(dy * dy).mean(axis=1),
        radius=stats.chi2.ppf(0.95, min(q, 2)),
    ).sort_values(["series", "time"])


def _means(visits: pd.DataFrame) -> pd.DataFrame:
    """Each group's mean at each time, with Hotelling's region from the spread of its subjects."""
    rows = []
    dimensions = 2 if visits["xx"].any() else 1
    for (group, time), cell in visits.groupby(["group", "time"]):
        n = len(cell)
        points = cell[["x", "y"]].to_numpy()
        spread = np.zeros(3)
        radius = 0.0
        if n > dimensions + 1:
            spread = (np.cov(points.T).ravel()[[0, 1, 3]] + cell[_SPREAD].mean().to_numpy()) / n
            left = n - dimensions
            radius = dimensions * (n - 1) / left * stats.f.ppf(0.95, dimensions, left)
        rows.append((group, group, time, cell["when"].iloc[0], *points.mean(0), *spread, radius))
    columns = ["series", "group", "time", "when", "x", "y", *_SPREAD, "radius"]
    return pd.DataFrame(rows, columns=columns)


def _plane(
    result: "Result",
    components: tuple[int, int],
    points: pd.DataFrame,
    regions: pd.DataFrame | None,
) -> _Plane:
    corners = [points[["x", "y"]].to_numpy()]
    if regions is not None:
        reach = np.sqrt(regions[["xx", "yy"]].to_numpy() * regions[["radius"]].to_numpy())
        corners += [regions[["x", "y"]].to_numpy() + sign * reach for sign in (-1, 1)]
    low = np.vstack(corners).min(axis=0)
    high = np.vstack(corners).max(axis=0)
    margin = np.where(high > low, 0.06 * (high - low), 1)
    low = low - margin
    high = high + margin
    titles = [f"PC{j} score" for j in components]
    if result.settings.components == 1:
        titles = ["Time", "PC1 score"]
    x, y = (
        channel(
            f"{name}:Q",
            title=titles[k],
            scale=alt.Scale(domain=[low[k], high[k]], nice=False, zero=False),
            axis=alt.Axis(grid=False, tickCount=6),
        )
        for k, (name, channel) in enumerate([("x", alt.X), ("y", alt.Y)])
    )
    colour = charts.colour("group", result.study.groups or list(points["group"].unique()))
    legend = alt.Legend(orient="top", columns=3, symbolOpacity=1, symbolType="circle")
    colour = colour.legend(legend if len(result.study.groups) > 1 else None)
    return _Plane(x, y, colour, np.array([_WIDTH, _HEIGHT]) / (high - low))


def _placed(table: pd.DataFrame, plane: _Plane, named: bool = False) -> pd.DataFrame:
    """Add each step's arrow, each point's label, and the Cholesky factor of its region."""
    table = table.reset_index(drop=True)
    points = table[["x", "y"]].to_numpy()
    ahead = table.groupby("series")[["x", "y"]].shift(-1).to_numpy() - points
    step = np.nan_to_num(ahead * plane.pixels)
    times = np.unique(table["time"])
    labelled = [*times[thinned_positions(len(times) - 1, _MOST_LABELS - 1)], times[-1]]
    label = table["when"].where(table["time"].isin(labelled), "")
    first = ~table["series"].duplicated()
    if named:
        label = label.mask(first, table["when"] + " (" + table["subject"] + ")")
    # Only paths that are drawn in bold together need to keep their labels apart.
    together = table["subject"] if "subject" in table and not named else np.zeros(len(table))
    spots = np.empty_like(points)
    for rows in table.groupby(together).indices.values():
        pixels = points[rows] * plane.pixels
        spots[rows] = _label_spots(pixels, step[rows], label.iloc[rows].str.len().to_numpy())
    xx, xy, yy = (table[_SPREAD].to_numpy() * table[["radius"]].to_numpy()).T
    skew = xy / np.sqrt(np.where(xx > 0, xx, 1))
    return table.drop(columns=[*_SPREAD, "radius"]).assign(
        first=first,
        arrow_x=points[:, 0] + 0.6 * step[:, 0] / plane.pixels[0],
        arrow_y=points[:, 1] + 0.6 * step[:, 1] / plane.pixels[1],
        angle=np.degrees(np.arctan2(step[:, 0], step[:, 1])) % 360,
        arrow=np.hypot(*step.T) > 18,
        label=label,
        label_x=spots[:, 0] / plane.pixels[0],
        label_y=spots[:, 1] / plane.pixels[1],
        wide=np.sqrt(xx),
        skew=skew,
        tall=np.sqrt(np.maximum(yy - skew**2, 0)),
    )


def _label_spots(points: np.ndarray, steps: np.ndarray, letters: np.ndarray) -> np.ndarray:
    """For each point in turn, the place beside it that is clearest of paths and other labels."""
    turn = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    around = np.column_stack([np.cos(turn), np.sin(turn)])
    ink = (points + np.linspace(0, 1, 12)[:, None, None] * steps).reshape(-1, 2)
    spots = points.copy()
    for k in np.flatnonzero(letters):
        half = np.array([3.6 * letters[k], 6])
        options = points[k] + around * (half + 9)
        gaps = np.linalg.norm((np.abs(options[:, None] - ink) - half).clip(0), axis=2)
        spots[k] = options[np.exp(-gaps / 3).sum(axis=1).argmin()]
        box = spots[k] + half * np.array([[-1, 0], [0, -1], [0, 0], [0, 1], [1, 0]])
        ink = np.vstack([ink, np.repeat(box, 6, axis=0)])
    return spots


def _arrows(base: alt.Chart, size: float, opacity: float) -> alt.Chart:
    return (
        base.transform_filter("datum.arrow")
        .transform_calculate(x="datum.arrow_x", y="datum.arrow_y")
        .mark_point(shape=_ARROW, filled=True, size=size, opacity=opacity)
        .encode(angle=alt.Angle("angle:Q", scale=None))
    )


def _bold(
    source: pd.DataFrame | alt.Chart, plane: _Plane, *, width: float, regions: bool = True
) -> list[alt.Chart]:
    """Paths in full: regions, line, arrows, points (the first one hollow) and time labels."""
    base = plane.marks(source) if isinstance(source, pd.DataFrame) else source
    path = base.encode(detail="series:N", order="time:Q")
    text = base.transform_calculate(x="datum.label_x", y="datum.label_y").encode(text="label:N")
    font: dict[str, Any] = {"fontSize": 12, "fontWeight": "bold"}
    size = 30 + 16 * width
    layers = [
        path.mark_line(strokeWidth=width + 2.5, opacity=0.85, strokeJoin="round").encode(
            color=alt.value("white")
        ),
        path.mark_line(strokeWidth=width, strokeJoin="round"),
        _arrows(base, 40 + 60 * width, 1),
        base.mark_circle(size=size, opacity=1, stroke="white", strokeWidth=1),
        base.transform_filter("datum.first").mark_point(size=size, fill="white", opacity=1),
        text.mark_text(stroke="white", strokeWidth=3.5, strokeJoin="round", **font),
        text.mark_text(**font),
    ]
    if regions:
        turn = f"datum.corner * 2 * PI / {_CORNERS}"
        outline = (
            base.transform_calculate(corner=f"sequence(0, {_CORNERS})")
            .transform_flatten(["corner"])
            .transform_calculate(
                x=f"datum.x + datum.wide * cos({turn})",
                y=f"datum.y + datum.skew * cos({turn}) + datum.tall * sin({turn})",
            )
            .mark_line(
                interpolate="linear-closed",
                fillOpacity=0.07,
                strokeOpacity=0.3,
                strokeWidth=0.8,
                clip=True,
            )
            .encode(
                fill=alt.Fill("group:N", scale=plane.colour["scale"], legend=None),
                detail=["series:N", "time:Q"],
                order="corner:Q",
            )
        )
        layers.insert(0, outline)
    return layers

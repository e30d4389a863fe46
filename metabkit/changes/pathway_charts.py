"""Charts of the pathways that changed: their members' sizes, curves and reactions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.changes import pathway_findings, power
from metabkit.changes.charts import headed_panels, size_title
from metabkit.changes.ranking import comparison_names
from metabkit.core.errors import InputError, suggest

if TYPE_CHECKING:
    from metabkit.changes.result import Result

_STATES = {"higher": charts.VERMILION, "lower": charts.BLUE, "not found alone": "#b5b5b5"}
_COLOUR = alt.Color("member:N", title=None, legend={"orient": "top", "symbolOpacity": 1}).scale(
    domain=list(_STATES), range=list(_STATES.values())
)
_SHOWN = {"response": "Response", "difference": "Gap", "time": "Change over time"}
_MOST_MEMBERS = 60  # of a pathway in one chart


def overview(result: "Result", top: int, icarh: pd.DataFrame | None) -> charts.Chart:
    """A row per pathway with a point per member, and the verdicts beside it."""
    title = "Pathways whose members change"
    found = result.ranked_pathways(icarh)
    if found.empty:
        return charts.message(title, pathway_findings.no_pathway(result))
    rows = found.head(top)
    what = _captions(result, rows)
    varied = len(set(what)) > 1
    verdicts = [
        [
            _verdict(row),
            *([caption] if varied else []),
            *([] if icarh is None else [f"Correlation (iCARH): {row.correlation}"]),
        ]
        for row, caption in zip(
            rows.assign(direction=pathway_findings.ways(rows)).itertuples(), what, strict=True
        )
    ]
    table = _members(result, rows)[["pathway", "feature", "member", "estimate", "time", "q"]]
    y = alt.Y("pathway:N", scale={"domain": list(rows["pathway"])}, title=None, axis={"grid": True})
    x = alt.X("estimate:Q", title=size_title(result))
    points = alt.Chart(table.dropna(subset="estimate")).mark_circle(size=50, opacity=0.75)
    zero = alt.Chart(pd.DataFrame({"estimate": [0]})).mark_rule(color=charts.GREY).encode(x)
    lines = len(verdicts[0])
    width = 260
    words = alt.Chart(rows[["pathway"]].assign(text=["\n".join(v) for v in verdicts])).mark_text(
        align="left", x=width + 8, lineBreak="\n", dy=-6.5 * (lines - 1), color="#444"
    )
    chart = alt.layer(
        zero,
        points.encode(x, y, _COLOUR, tooltip=charts.tooltips(table)),
        words.encode(y, text="text:N"),
    ).properties(width=width, height=len(rows) * (10 + 14 * lines))
    notes = [*filter(None, [pathway_findings.no_pathway(result)])]
    if not varied:
        notes.append(f"{what[0]}.")
    notes += ["A point is a member, at the time when its change is largest."]
    if len(found) > top:
        notes.append(f"These are the first {top} of {len(found):,}.")
    return charts.finish(chart, title, notes)


def members(result: "Result", names: str | Sequence[str] | None, top: int) -> charts.Chart:
    """A panel per pathway with a curve per member."""
    title = "The members over time"
    study = result.study
    rows = _chosen(result, names)
    if rows.empty:
        return charts.message(title, "No pathway was found, so there are no curves.")
    plain = rows["group"].isin(result.estimates["group"]) & rows["question"].isin(_SHOWN)
    total = len(rows)
    rows = rows[plain].head(top if names is None else len(rows))
    if rows.empty or len(study.times) < 2:
        return charts.message(title, "Curves need groups that were sampled at several times.")
    headings = [
        f"{row.pathway}\n{what}"
        for row, what in zip(rows.itertuples(), _captions(result, rows), strict=True)
    ]
    table = _members(result, rows).drop(columns="time")
    table["panel"] = table["pathway"].map(dict(zip(rows["pathway"], headings, strict=True)))
    levels = result.estimates.loc[result.estimates["feature"].isin(table["feature"])]
    levels = levels[["feature", "group", "time", "level", "change"]]
    other = levels.rename(columns={"group": "reference"}).astype({"reference": object})
    keys = ["feature", "reference", "time"]
    table = table.merge(levels).merge(other, how="left", on=keys, suffixes=("", "_other"))
    change = table["change"] - table["change_other"].where(table["reference"].notna(), 0)
    change -= change.groupby([table["pathway"], table["feature"]]).transform("first")
    table["value"] = change.mask(
        table["question"] == "difference", table["level"] - table["level_other"]
    )
    line = alt.Chart().mark_line(strokeWidth=1.3, opacity=0.75)
    y = alt.Y("value:Q", title=size_title(result))
    line = line.encode(charts.time_axis(study), y, _COLOUR, detail="feature:N", tooltip="feature:N")
    notes = ["A line is a member. A response is the gap between groups, less that at the start."]
    shown = table[["panel", "feature", "member", "time", "value"]].dropna()
    return headed_panels([line], shown, title, notes + _cut(rows, total))


def network(result: "Result", names: str | Sequence[str] | None, top: int) -> charts.Chart:
    """For each pathway with known reactions, its measured members as a graph."""
    import networkx as nx

    title = "Reactions between the members"
    rows = _chosen(result, names)
    if rows.empty:
        return charts.message(title, "No pathway was found, so there is no network.")
    total = len(rows)
    rows = rows[rows["pathway"].isin(result.reactions["pathway"])]
    if rows.empty:
        return charts.message(title, "The pathways' source gives their members, but no reactions.")
    rows = rows.head(top if names is None else len(rows))
    parts = []
    table = _members(result, rows)[["pathway", "feature", "estimate", "q"]]
    table["estimate"] = table["estimate"].fillna(0)
    colour = _size_colour(result, table["estimate"])
    x = alt.X("x:Q", axis=None, scale={"padding": 70})
    y = alt.Y("y:Q", axis=None, scale={"padding": 25})
    for name, what in zip(rows["pathway"], _captions(result, rows), strict=True):
        nodes = table[table["pathway"] == name].drop(columns="pathway")
        edges = result.reactions[result.reactions["pathway"] == name]
        edges = edges[edges[["feature", "neighbour"]].isin(set(nodes["feature"])).all(axis=1)]
        graph = nx.empty_graph(nodes["feature"])
        graph.add_edges_from(zip(edges["feature"], edges["neighbour"], strict=True))
        # Members that no path joins are set well apart.
        apart = dict(nx.shortest_path_length(graph))
        far = 1 + max(max(row.values()) for row in apart.values()) / 2
        apart = {a: {b: apart[a].get(b, far) for b in graph} for a in graph}
        place = pd.DataFrame(nx.kamada_kawai_layout(graph, dist=apart), index=["x", "y"]).T.round(3)
        edges = edges.join(place, on="feature").join(place.add_suffix("2"), on="neighbour")
        nodes = nodes.join(place, on="feature").assign(
            found=nodes["q"] < result.settings.q_threshold
        )
        dashes = alt.condition("datum.steps > 1", alt.value([3, 4]), alt.value([1, 0]))
        dots = alt.Chart(nodes).encode(x, y, tooltip=charts.tooltips(nodes.iloc[:, :3]))
        layers = [
            alt.Chart(edges)
            .mark_rule(color="#aaa")
            .encode(x, y, x2="x2:Q", y2="y2:Q", strokeDash=dashes),
            dots.mark_circle(size=260, opacity=1, stroke="#222").encode(
                colour,
                strokeWidth=alt.condition("datum.found", alt.value(2.5), alt.value(0.4)),
            ),
            dots.mark_text(dy=-16, fontSize=11, limit=140).encode(text="feature:N"),
        ]
        heading = alt.Title(name, subtitle=what, anchor="start", fontSize=13)
        height = int(np.clip(100 + 22 * len(nodes), 180, 620))
        parts.append(alt.layer(*layers, title=heading, width=660, height=height))
    notes = [
        "A solid line is one reaction, and a dashed line a path through unmeasured compounds.",
        "Colour is the largest change. Members with a thick ring were also found alone.",
    ]
    return charts.finish(alt.vconcat(*parts), title, notes + _cut(rows, total))


def lipid_grid(result: "Result", names: str | Sequence[str] | None, top: int) -> charts.Chart:
    """A panel per lipid class, with a cell per number of carbons and of double bonds."""
    charts.check_top(top)
    title = "The lipids, by chain length and unsaturation"
    if result.classes.empty:
        return charts.message(title, "No lipid class with three members was found in the names.")
    lipids = result.lipids.dropna()
    rows = result.classes.sort_values("p")
    rows = rows[rows["question"] == power.main_question(result.questions)]
    if len(found := result.ranked_classes()):
        rows = pd.concat([found[found["kind"] != "time only"], rows])
    rows = rows[rows["lipid_class"].isin(lipids["lipid_class"])].drop_duplicates("lipid_class")
    rows = rows.rename(columns={"lipid_class": "pathway"})
    rows = rows.head(top) if names is None else _named(rows, names, "lipid class")
    if rows.empty:
        return charts.message(title, "The names give classes, but no chains.")
    members = lipids.rename(columns={"lipid_class": "pathway"})
    table = pathway_findings.member_tests(rows, members[["pathway", "feature"]], result.tests)
    table = table.merge(members, on=["pathway", "feature"])
    cells = table.groupby(["pathway", "carbons", "double_bonds"], as_index=False).agg(
        estimate=("estimate", "mean"), q=("q", "min"), features=("feature", "; ".join)
    )
    colour = _size_colour(result, cells["estimate"])
    parts = []
    for name, what in zip(rows["pathway"], _captions(result, rows), strict=True):
        grid = cells[cells["pathway"] == name].drop(columns="pathway")
        carbons = list(range(int(grid["carbons"].min()), int(grid["carbons"].max()) + 1))
        bonds = list(range(int(grid["double_bonds"].max()), -1, -1))
        base = alt.Chart(grid).encode(
            alt.X("carbons:O", title="Carbons", scale={"domain": carbons}, axis={"labelAngle": 0}),
            alt.Y("double_bonds:O", title="Double bonds", scale={"domain": bonds}),
            tooltip=charts.tooltips(grid),
        )
        dots = base.mark_circle(color="#222", size=14, opacity=1)
        layers = [
            base.mark_rect(stroke="#ccc").encode(colour),
            dots.transform_filter(f"isValid(datum.q) && datum.q < {result.settings.q_threshold}"),
        ]
        heading = alt.Title(name, subtitle=what, anchor="start", fontSize=13)
        width = min(20 * len(carbons), 660)
        parts.append(alt.layer(*layers, title=heading, width=width, height=16 * len(bonds)))
    notes = [
        "Colour is a lipid's change where it is largest, averaged over those that share a cell.",
        "A dot marks a lipid that was found alone.",
    ]
    if len(rows) < (total := result.classes["lipid_class"].nunique()):
        notes.append(f"These are {len(rows)} of {total:,} classes.")
    return charts.finish(alt.vconcat(*parts), title, notes)


def heatmap(result: "Result", top: int) -> charts.Chart:
    """The listed features' changes from the first time, by set and by group."""
    charts.check_top(top)
    title = "The listed features over time"
    listed = result.listed.loc[result.listed["kind"] != "none", "feature"]
    if listed.empty or len(result.study.times) < 2:
        return charts.message(title, "A heat map needs several times, and features that changed.")
    shown = list(listed.head(top))
    blocks: dict[str, list[str]] = {}
    for _, name, members in [*pathway_findings.sets(result), ("", "Others", shown)]:
        taken = {feature for block in blocks.values() for feature in block}
        block = [feature for feature in shown if feature in members and feature not in taken]
        if len(block) > 1 or (block and members is shown):
            blocks[name] = block
    cells = result.estimates.loc[result.estimates["feature"].isin(shown)]
    cells = cells[["feature", "group", "time", "change"]].rename(columns={"change": "estimate"})
    labels = {time: result.study.time_label(time) for time in sorted(cells["time"].unique())}
    cells = cells.assign(time=cells["time"].map(labels)).dropna(subset="estimate")
    groups = list(cells["group"].unique())
    colour = _size_colour(result, cells["estimate"])
    x = alt.X(
        "time:O",
        scale={"domain": list(labels.values())},
        axis={"labelOverlap": True, "labelAngle": 0},
    )
    parts = []
    for number, (name, block) in enumerate(blocks.items(), 1):
        last = number == len(blocks)
        chart = alt.Chart(charts.inline(cells[cells["feature"].isin(block)])).mark_rect()
        chart = chart.encode(
            x.title(charts.time_title(result.study)) if last else x.axis(None),
            alt.Y("feature:N", scale={"domain": block}, title=None, axis={"labelLimit": 220}),
            colour,
            tooltip=charts.tooltips(cells),
        )
        width = min(26 * len(labels), 440 // len(groups))
        header = {"labels": number == 1, "labelLimit": width}
        column = alt.Column("group:N", sort=groups, title=None, header=header)
        heading = alt.Title(name, anchor="start", fontSize=12, offset=2)
        chart = chart.properties(width=width, height=13 * len(block))
        parts.append(chart.facet(column=column, spacing=6, title=heading))
    notes = ["Each group's change from its baseline. A feature is in the first set that has it."]
    if len(listed) > top:
        notes.append(f"These are the first {top} of {len(listed):,}.")
    return charts.finish(alt.vconcat(*parts, spacing=8), title, notes)


def _size_colour(result: "Result", sizes: pd.Series) -> alt.Color:
    reach = float(sizes.abs().quantile(0.98, "higher")) or 1  # or one outlier pales all the rest
    scale = {"scheme": charts.DIVERGING, "domain": [-reach, reach], "clamp": True}
    return alt.Color("estimate:Q", title=size_title(result), scale=scale, legend={"format": ".2~g"})


def _verdict(row: Any) -> str:
    parts = [f"{row.direction}, q = {row.q:.1g}", f"{row.found_alone} of {row.members} found alone"]
    if row.stands_out:
        parts.insert(0, "stands out")
    if row.differed_at_start:
        parts.append("differed at the start")
    return "; ".join(parts)


def _chosen(result: "Result", names: str | Sequence[str] | None) -> pd.DataFrame:
    """The pathways found, or those named. One that was not found has its first comparison."""
    found = result.ranked_pathways()
    if names is None:
        return found
    rows = pd.concat([found, result.pathways] if len(found) else [result.pathways])
    return _named(rows, names, "pathway")


def _named(rows: pd.DataFrame, names: str | Sequence[str], noun: str) -> pd.DataFrame:
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    known = rows["pathway"].unique()
    for name in names:
        if name not in known:
            raise InputError(f'No {noun} "{name}" was tested. {suggest(name, known)}')
    return rows.drop_duplicates("pathway").set_index("pathway").loc[names].reset_index()


def _members(result: "Result", rows: pd.DataFrame) -> pd.DataFrame:
    """The clearest members' tests, in the order of `rows`."""
    table = pathway_findings.member_tests(rows, result.members, result.tests)
    table = table[
        table.groupby("pathway")["p"].rank(method="first", na_option="bottom") <= _MOST_MEMBERS
    ]
    found = (table["q"] < result.settings.q_threshold) & table["direction"].notna()
    way = table["direction"].map({"up": "higher", "down": "lower"})
    return table.assign(member=np.where(found, way, list(_STATES)[-1]))


def _captions(result: "Result", rows: pd.DataFrame) -> list[str]:
    """What each row shows, as in ``Response: treated against control``."""
    named = len(result.study.groups) > 1
    return [
        _SHOWN.get(question, question.capitalize())
        + (f": {name}" if named or question == "dose" else "")
        for question, name in zip(rows["question"], comparison_names(rows), strict=True)
    ]


def _cut(rows: pd.DataFrame, total: int) -> list[str]:
    notes = [f"These are {len(rows)} of {total:,} pathways."] if len(rows) < total else []
    if (rows["members"] > _MOST_MEMBERS).any():
        notes.append(f"At most {_MOST_MEMBERS} members of a pathway are drawn: the clearest.")
    return notes

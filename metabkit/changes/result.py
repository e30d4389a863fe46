"""The tables of what changed, and their charts."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from metabkit import results
from metabkit.changes import contrast_findings, findings, pathway_findings, patterns, power, ranking
from metabkit.changes.covariates import design_of
from metabkit.changes.fitted_levels import FittedLevels
from metabkit.changes.own_changes import with_own_changes
from metabkit.changes.settings import Settings
from metabkit.core.csv_files import write_table
from metabkit.core.errors import InputError
from metabkit.inference.design import Design

if TYPE_CHECKING:
    from metabkit.charts import Chart


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(results.Result):
    """What changed. Sizes are in log2 units, or in the study's own if it holds no logarithms.

    Intervals are at 95%. Where nothing was detected on one side, a size is a bound, and the far
    end of its interval is infinite.

    Attributes
    ----------
    tests
        A row per feature, ``question`` and comparison of ``group`` with ``reference``: ``p``,
        ``q``, and the effect at the ``time`` when it is largest (``estimate``, ``lower``,
        ``upper``, ``direction``). A gap or a slope also has its ``average`` over time.
        ``p_model`` and ``q_model`` are the ordinary mixed model's test of the same hypothesis.
    features
        A row per feature: ``q``, ``kind``, ``pattern``, then its annotations.
    listed
        What `ranked` returns.
    estimates
        A row per feature, group and time: the ``level``, its ``change`` from the first time, and
        its ``difference`` from the control, each with ``_lower`` and ``_upper``.
    questions
        A row per comparison. ``unanswered`` says why the design has no answer to it.
    pathways
        A row per pathway, question and comparison: ``members``, ``direction``, ``p`` and ``q``.
        ``p_enriched`` and ``q_enriched`` ask whether the members changed more than other features.
    classes
        A row per ``lipid_class``, ``measure``, question and comparison. A ``total`` and a ``share``
        of all lipids are sized like a feature, and ``carbons`` and ``double_bonds`` are counts.
    lipids
        A row per feature that was read as a lipid: its class, carbons and double bonds.
    source_cautions
        Any library of pathways that could not be had. These are among the `warnings`.
    members, reactions
        The features of each pathway, and the pairs that so many ``steps`` of reactions join.
    patterns
        A row per pattern, group and time: the ``mean`` change of its ``features`` from the first
        time, less that of any ``reference``, and its ``stability`` under resampled subjects.
    variation
        A row per term of ASCA: its ``share`` of all variation, and the share due to ``chance``.
    components, loadings
        Each term's leading components: a ``score`` per group and time, and a ``loading`` per
        feature.
    planted
        The planted responses from which `power` is read.
    contrasts
        A row per ``contrast`` of the settings and feature: ``estimate``, ``se``, ``df``, ``lower``,
        ``upper``, ``p``, and ``q`` within the contrast.
    summaries
        The same per ``summary``, feature and pair of groups, with the ``ratio`` of their means.
        Areas and peaks are in the study's own units, not logarithms.
    subject_summaries
        A row per feature, subject and group, with a column for each summary.
    """

    analysis: ClassVar[str] = "changes"

    settings: Settings
    tests: pd.DataFrame
    features: pd.DataFrame
    listed: pd.DataFrame
    estimates: pd.DataFrame
    questions: pd.DataFrame
    pathways: pd.DataFrame
    members: pd.DataFrame
    reactions: pd.DataFrame
    patterns: pd.DataFrame
    variation: pd.DataFrame
    components: pd.DataFrame
    loadings: pd.DataFrame
    planted: pd.DataFrame
    contrasts: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    summaries: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    subject_summaries: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    classes: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    lipids: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    source_cautions: list[str] = dataclasses.field(default_factory=list)

    def with_thresholds(self, *, q_threshold: float | None = None) -> Self:
        """The result that a fit with this limit for q would give, without fitting again."""
        given = {} if q_threshold is None else {"q_threshold": q_threshold}
        settings = Settings.resolve(self.settings, given)
        listed = ranking.ranked_features(self.tests, self.study, settings.q_threshold)
        listed = listed.merge(self.listed[["feature", "note"]], how="left", on="feature")
        kind, names = patterns.features_to_cluster(listed)
        design = design_of(self.study, settings)
        listed = with_own_changes(listed, self.estimates, design)
        fitted = FittedLevels.of(self.study, design, self.estimates, names)
        shapes, labels = patterns.cluster(fitted, kind, self.seed)
        pattern = listed["feature"].map(dict(zip(names, labels, strict=True)))
        features = listed[["feature", "q", "kind"]].assign(pattern=pattern)
        clashes = {name: f"{name} (annotation)" for name in features}
        features = features.join(self.study.features.rename(columns=clashes), on="feature")
        cut = dataclasses.replace(
            self, settings=settings, listed=listed, features=features, patterns=shapes
        )
        wanted = [power.main_question(self.questions), *findings.without_findings(cut)]
        cut = dataclasses.replace(cut, planted=cut._planted(design, wanted))
        return dataclasses.replace(
            cut,
            findings=[*contrast_findings.findings(cut), *findings.findings(cut, design)],
            warnings=[
                *findings.warnings(cut, design),
                *self.source_cautions,
                *contrast_findings.warnings(cut),
            ],
            methods=findings.methods(cut, design),
        )

    def ranked(self) -> pd.DataFrame:
        """The one list: a row per feature, responses first and the strongest first in each kind.

        Returns
        -------
        DataFrame
            ``feature``, its ``kind`` of change and the ``q`` of that claim, then the comparison
            that shows it best. ``estimate``, ``lower``, ``upper`` and ``fold_change`` give the mean
            effect from ``time_from`` to ``time_to``, or over all times for a constant gap. ``peak``
            is the effect at ``time``, with an interval that allows for that choice. ``bound`` is a
            fold change, and ``bound_is`` "at least" where one side was never detected, or "at most"
            for a feature that was not found. ``note`` says why a feature was not tested. A compound
            that ``appears`` leads the responses, and those that ``differed_at_start`` follow.
            A response is the ``group_change`` less the ``reference_change``: each group's own
            change from the baseline over the same times, a bound if ``_is`` says "at least".
        """
        return self.listed.copy()

    def ranked_pathways(self, icarh: pd.DataFrame | None = None) -> pd.DataFrame:
        """The pathways that were found. In each kind, those that stand out come first.

        Parameters
        ----------
        icarh
            The ``pathways`` table of an iCARH result. It adds iCARH's verdict on each pathway's
            ``correlation``, at this result's limit for q.

        Returns
        -------
        DataFrame
            ``pathway``, ``kind`` and ``q``, the comparison that shows the change best, its
            ``direction``, and how many of the ``members`` were ``found_alone`` in it. Responses
            whose members mostly ``differed_at_start`` follow the others. A pathway ``stands_out``
            if ``q_enriched`` passes too: its members changed more than the other features.
        """
        limit = self.settings.q_threshold
        table = pathway_findings.ranked_pathways(self)
        if icarh is None:
            return table
        if "correlation_control" not in getattr(icarh, "columns", ()):
            raise InputError("icarh must be the pathways table of an iCARH result: fit.pathways.")
        return table.assign(correlation=pathway_findings.correlation_verdicts(table, icarh, limit))

    def ranked_classes(self) -> pd.DataFrame:
        """The measures of lipid classes that were found, responses first and then totals first.

        Returns
        -------
        DataFrame
            A row per ``lipid_class`` and ``measure``: its ``kind`` of change, and the row of
            `classes` that shows it best.
        """
        return pathway_findings.ranked_classes(self)

    def power(
        self,
        subjects: int | Sequence[int] | None = None,
        fold_change: float | Sequence[float] | None = None,
        *,
        share: float = power.SHARE,
    ) -> float | pd.DataFrame:
        """The chance that a study with this design and this noise finds a lasting response.

        Where values lie below a limit of detection, it is for the features that were detected in
        most samples, if there are any.

        Parameters
        ----------
        subjects
            In each group. By default, a range from 3 to 50.
        fold_change
            From the second time on. It is per SD of a dose, and a difference in the study's units
            if those are no logarithms. By default, a range.
        share
            Of the features that respond. One that responds alone, 0, is harder to find.

        Returns
        -------
        float or DataFrame
            The power for one number of subjects and one fold change. Otherwise a table of
            ``subjects``, ``fold_change`` and ``power``.

        Examples
        --------
        >>> import metabkit as mk
        >>> fit = mk.changes.fit(mk.load(mk.datasets.fetch("demo"), normalized=True))
        >>> fit.power(subjects=20, fold_change=2) > 0.8
        True
        """
        if not 0 <= share <= 1:
            raise InputError(f"share is {share!r}. Give a number from 0 to 1, such as 0.1.")
        curve = power.curve_of(self, share=share)
        if curve is None:
            raise InputError("No feature varies within groups and times, so power is unknown.")
        table = power.power_table(curve, self.study, subjects, fold_change)
        single = np.isscalar(subjects) and np.isscalar(fold_change)
        return float(table["power"].iloc[0]) if single else table

    def _planted(self, design: Design, questions: list[str]) -> pd.DataFrame:
        """The responses planted for these questions. Those that are at hand are kept."""
        parts = dict(list(self.planted.groupby("question")))
        if new := [name for name in dict.fromkeys(questions) if name not in parts]:
            tables = power.plant(self, design, new)
            parts |= dict(zip(new, tables, strict=True))
        kept = [parts[name] for name in dict.fromkeys(questions) if len(parts[name])]
        return pd.concat(kept, ignore_index=True) if kept else self.planted.iloc[:0]

    def _write_extras(self, folder: Path) -> None:
        curve = power.curve_of(self)
        empty = pd.DataFrame(columns=["subjects", "fold_change", "power"])
        table = power.power_table(curve, self.study, None, None) if curve else empty
        write_table(table, folder / "power.csv")

    def plot_list(self, *, top: int = 25) -> "Chart":
        """The sizes of the `top` findings of each kind, with their intervals.

        Parameters
        ----------
        top
            How many findings of each kind to show.
        """
        from metabkit.changes import charts

        return charts.effect_sizes(self, top)

    def plot_volcano(self) -> "Chart":
        """Each feature's evidence against its size, in a panel per question."""
        from metabkit.changes import charts

        return charts.volcano(self)

    def plot_contrasts(self) -> "Chart":
        """A volcano plot for each of the settings' contrasts.

        Returns
        -------
        altair chart
        """
        from metabkit.changes import contrast_charts

        return contrast_charts.volcanoes(self)

    def plot_summaries(
        self, features: str | Sequence[str] | None = None, *, top: int = 3
    ) -> "Chart":
        """Each subject's areas and peaks, by group.

        Parameters
        ----------
        features
            One name or several. By default, the `top` with the strongest evidence.
        top
            How many features to choose.

        Returns
        -------
        altair chart
        """
        from metabkit.changes import contrast_charts

        return contrast_charts.subjects(self, features, top)

    def plot_curves(self, features: str | Sequence[str] | None = None, *, top: int = 9) -> "Chart":
        """Fitted levels over time with the samples, of `features` or else of the `top` findings.

        Parameters
        ----------
        features
            One name or several. By default, the first of the list.
        top
            How many features to choose by default.
        """
        from metabkit.changes import charts

        return charts.curves(self, features, top)

    def plot_pathways(self, *, top: int = 15, icarh: pd.DataFrame | None = None) -> "Chart":
        """The members' sizes in the `top` pathways found.

        Parameters
        ----------
        top
            How many pathways to show.
        icarh
            iCARH's ``pathways`` table, whose verdict on correlation is then shown too.
        """
        from metabkit.changes import pathway_charts

        return pathway_charts.overview(self, top, icarh)

    def plot_members(self, pathways: str | Sequence[str] | None = None, *, top: int = 9) -> "Chart":
        """The curves of the members of `pathways`, or else of the `top` pathways found.

        Parameters
        ----------
        pathways
            One name or several. By default, the first of those found.
        top
            How many pathways to choose by default.
        """
        from metabkit.changes import pathway_charts

        return pathway_charts.members(self, pathways, top)

    def plot_network(self, pathways: str | Sequence[str] | None = None, *, top: int = 3) -> "Chart":
        """The reactions of `pathways` or of the `top` found, with members coloured by change.

        Parameters
        ----------
        pathways
            One name or several. By default, the first of those found.
        top
            How many pathways to choose by default.
        """
        from metabkit.changes import pathway_charts

        return pathway_charts.network(self, pathways, top)

    def plot_lipids(self, classes: str | Sequence[str] | None = None, *, top: int = 6) -> "Chart":
        """Draw each lipid's change on a grid of carbons by double bonds.

        Parameters
        ----------
        classes
            The lipid classes to draw. By default, those with the strongest evidence.
        top
            How many classes, if none are named.

        Returns
        -------
        Chart
            A grid per class.
        """
        from metabkit.changes import pathway_charts

        return pathway_charts.lipid_grid(self, classes, top)

    def plot_heatmap(self, *, top: int = 60) -> "Chart":
        """Draw the listed features' changes over time, grouped by pathway, class or pattern.

        Parameters
        ----------
        top
            How many features, from the head of the list.

        Returns
        -------
        Chart
            A block of rows per set, and a panel per group.
        """
        from metabkit.changes import pathway_charts

        return pathway_charts.heatmap(self, top)

    def plot_patterns(self) -> "Chart":
        """Each pattern's mean course, over those of its members."""
        from metabkit.changes import study_charts

        return study_charts.patterns(self)

    def plot_variation(self) -> "Chart":
        """The shares of variation due to time, group, their interaction, subjects and the rest."""
        from metabkit.changes import study_charts

        return study_charts.variation(self)

    def plot_components(self) -> "Chart":
        """ASCA's leading components of time, group and their interaction, with 95% bands."""
        from metabkit.changes import study_charts

        return study_charts.asca_components(self)

    def plot_power(self) -> "Chart":
        """Power against the number of subjects, with sliders for that and for the fold change."""
        from metabkit.changes import study_charts

        return study_charts.power(self)


load = Result.load

"""What normalization returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from metabkit import results
from metabkit.core.csv_files import write_table
from metabkit.core.errors import InputError, suggest
from metabkit.core.study import DESIGN
from metabkit.core.wording import listing
from metabkit.inference.design import Design
from metabkit.normalize import findings, screen, tables
from metabkit.normalize.published import visit_means
from metabkit.normalize.settings import SCREEN_FIELDS, Settings
from metabkit.normalize.terms import rebuild_terms

if TYPE_CHECKING:
    from metabkit.charts import Chart


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(results.Result):
    """Normalized values, in ``study``, and the tests. Levels are on the study's (log) scale.

    Attributes
    ----------
    contrasts
        Per feature, pair of groups and time: fold_change, p_tukey, q_tukey, p_mixed, q_mixed, the
        model's difference with lower, upper, se and df, p_robust, and whether it passed the screen.
    effects
        Per feature and effect (group, time, group × time): f, df_numerator, df, p_mixed, q_mixed,
        p_robust, and its clearest contrast with difference, lower and upper. Crossed factors add
        their own effects and interactions.
    means
        Per feature, group and time: n subjects, mean, lower, upper, letters.
    variances
        Per feature and component: kind, removed, variance, share.
    features
        Per feature: n, mean, residual_sd, shapiro_w, p_shapiro, p_levene, fitted, note, censored.
    detection
        Per comparison of a feature that is sometimes not detected: the shares of subjects detected
        and detected_reference, p, q.
    qc
        Per feature: cv_as_read, cv_before, cv_after in the pooled QCs.
    before
        Samples × features, before normalization.
    before_limits
        Their limits of detection, as in ``study.limits``.
    residuals
        Study samples (no QCs) × features.
    """

    analysis: ClassVar[str] = "normalize"

    settings: Settings
    contrasts: pd.DataFrame
    effects: pd.DataFrame
    means: pd.DataFrame
    variances: pd.DataFrame
    features: pd.DataFrame
    detection: pd.DataFrame
    qc: pd.DataFrame
    before: np.ndarray
    residuals: np.ndarray
    before_limits: np.ndarray | None = None

    def ranked(self) -> pd.DataFrame:
        """All tests, strongest evidence first.

        Returns
        -------
        pandas.DataFrame
            `contrasts` or, in a study of one group, `effects`. ``fold``, ``fold_lower`` and
            ``fold_upper`` give the tested difference and its interval as ratios. Under the names
            that all analyses share, ``estimate`` is ``difference``, ``q`` is ``q_mixed``, and ``p``
            is the p-value behind it.

        Examples
        --------
        >>> import metabkit as mk
        >>> result = mk.normalize.fit(mk.normalize.simulate(features=10).study, random="Batch")
        >>> best = result.ranked().iloc[0]
        >>> bool(best["fold_lower"] < best["fold"] < best["fold_upper"])
        True
        """
        table = self.contrasts if len(self.contrasts) else self.effects
        table = table.sort_values(["q_mixed", "p_mixed"], kind="stable", ignore_index=True)
        if "difference" in table:
            table = tables.with_fold_changes(table, self.study.log_base)
            table = table.assign(estimate=table["difference"])
        p = table.get("p_robust", table["p_mixed"]).fillna(table["p_mixed"])
        return table.assign(p=p, q=table["q_mixed"])

    @property
    def normalized(self) -> pd.DataFrame:
        """A row per sample, QCs included: sample, the design columns, then the features."""
        samples = self.study.samples
        keys = samples[[name for name in (*DESIGN, "qc") if name in samples]]
        return _beside(keys.rename_axis("sample").reset_index(), self.study.values)

    @property
    def by_subject(self) -> pd.DataFrame:
        """A row per subject, group and time, with technical replicates averaged."""
        design = Design.of(self.study)
        keys = self.study.design
        if "subject" not in keys or keys["subject"].isna().all():
            keys = keys.drop(columns="subject", errors="ignore")
            keys = keys.rename_axis("subject").reset_index()
        how = {name: "mean" if name == "dose" else "first" for name in keys}
        means = visit_means(design, self.study.values.to_numpy())
        values = pd.DataFrame(means, columns=self.study.values.columns)
        return _beside(keys.groupby(design.visit).agg(how), values)

    @property
    def q_threshold(self) -> float:
        """The limit for q in the findings. A screen by p does not move it."""
        return screen.fdr(self.settings)

    @property
    def screened(self) -> pd.DataFrame:
        """The rows of `contrasts` that pass the screen, strongest first, as in `ranked`."""
        order = [screen.statistic(self.settings), "p_mixed"]
        rows = self.contrasts[self.contrasts["passed"]].drop(columns="passed")
        rows = tables.with_fold_changes(rows, self.study.log_base)
        return rows.sort_values(order, kind="stable", ignore_index=True)

    @property
    def screen_text(self) -> str:
        """The screen and how much passes it, in a sentence."""
        passed = self.contrasts["passed"]
        return (
            f"{passed.sum():,} of {len(passed):,} comparisons pass the screen: "
            f"{screen.condition(self.settings)}."
        )

    @property
    def exceptions(self) -> pd.DataFrame:
        """Features that could not be fitted or tested in full. Columns: feature, n, note."""
        rows = self.features.dropna(subset="note").sort_values("fitted", kind="stable")
        return rows[["feature", "n", "note"]].reset_index(drop=True)

    def with_thresholds(self, **options: Any) -> Self:
        """This result under another ``screen``, ``test``, ``q_threshold`` or ``fold_change``.

        Parameters
        ----------
        **options
            Any of those settings. Others need a new fit.

        Returns
        -------
        Result

        Examples
        --------
        >>> import metabkit as mk
        >>> result = mk.normalize.fit(mk.normalize.simulate(features=10).study)
        >>> result.with_thresholds(screen="fold", fold_change=100).screened.empty
        True
        """
        settings = Settings.resolve(self.settings, options)
        if others := [
            name for name in options if name not in (*SCREEN_FIELDS, *Settings.former_names)
        ]:
            raise InputError(
                f"Changing {listing(others)} needs a new fit. The screen's settings are "
                f"{listing(SCREEN_FIELDS)}."
            )
        changes: dict[str, Any] = screen.apply(self.contrasts, self.means, settings)
        if (fdr := screen.fdr(settings)) != screen.fdr(self.settings):
            models = rebuild_terms(self.study, settings)
            wording = findings.Findings(self.study, self.before, models, vars(self), fdr)
            changes["findings"] = wording.findings()
        return dataclasses.replace(self, settings=settings, **changes)

    with_screen = with_thresholds  # its name until 0.4

    def by_comparison(self, column: str) -> pd.DataFrame:
        """One column of `contrasts`, with a row per feature and a column per comparison.

        Parameters
        ----------
        column
            Such as ``"difference"`` or ``"q_mixed"``.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import metabkit as mk
        >>> result = mk.normalize.fit(mk.normalize.simulate(features=10, times=1).study)
        >>> list(result.by_comparison("q_mixed"))
        ['feature', 'treated vs control']
        """
        if column not in self.contrasts:
            raise InputError(f'contrasts has no "{column}". {suggest(column, self.contrasts)}')
        parts = screen.rows_by_comparison(self.contrasts, self.study)
        columns = {name: rows[column].to_numpy() for name, rows in parts}
        return pd.DataFrame({"feature": self.study.values.columns, **columns})

    def _write_extras(self, folder: Path) -> None:
        write_table(self.normalized, folder / "normalized.csv")
        write_table(self.by_subject, folder / "by_subject.csv")
        write_table(self.screened, folder / "screened.csv")
        for column in ("fold_change", "p_tukey", "q_tukey", "p_mixed", "q_mixed"):
            write_table(self.by_comparison(column), folder / f"{column}.csv")
        projector = folder / "pathway_projector"
        screen.write_projector(projector, self.contrasts, self.study, self.settings)

    def plot_volcano(
        self, *, group: str | None = None, reference: str | None = None, time: float | None = None
    ) -> Chart:
        """The tested difference against its evidence. The arguments narrow the panels.

        Parameters
        ----------
        group
            Keep the comparisons of this group.
        reference
            Keep the comparisons against this group.
        time
            Keep the comparisons at this time.
        """
        from metabkit.normalize.charts import volcano

        return volcano.volcano(self, group, reference, time)

    def plot_curves(self, features: str | Sequence[str] | None = None, *, top: int = 9) -> Chart:
        """Each subject's normalized values over time, under the group means.

        Parameters
        ----------
        features
            The names of those to draw, a panel each. By default, those with the strongest evidence.
        top
            How many to draw by default.
        """
        from metabkit import charts
        from metabkit.charts import curves

        charts.check_top(top, curves.MOST_PANELS)
        if features is None:
            features = list(self.ranked()["feature"].unique()[:top])
        return curves.plot(self.study, features)

    def plot_means(self, feature: str | None = None) -> Chart:
        """Group means with intervals, letters and fold changes. Without `feature`, a picker.

        Parameters
        ----------
        feature
            The name of the one to draw. By default, a menu chooses among them.
        """
        from metabkit.normalize.charts import means

        return means.means(self, feature)

    def plot_heatmap(
        self, *, top: int = 40, width: float | None = None, height: float | None = None
    ) -> Chart:
        """The `top` features with most evidence of a difference, clustered both ways.

        Parameters
        ----------
        top
            How many features to show, from 2 to 500.
        width
            The width of the coloured area, in pixels.
        height
            Its height.
        """
        from metabkit.normalize.charts import heatmap

        return heatmap.heatmap(self, top, width, height)

    def plot_variance(self) -> Chart:
        """Each source's share of the variance, over the features."""
        from metabkit.normalize.charts import removal

        return removal.variance(self)

    def plot_confounders(self, feature: str | None = None) -> Chart:
        """A feature against each confounder, before and after. Without `feature`, a picker.

        Parameters
        ----------
        feature
            The name of the one to draw. By default, a menu chooses among them.
        """
        from metabkit.normalize.charts import before_after

        return before_after.confounders(self, feature)

    def plot_qc(self) -> Chart:
        """The features' CVs in the pooled QCs, at each stage."""
        from metabkit.normalize.charts import removal

        return removal.qc(self)

    def plot_pca(self) -> Chart:
        """The samples on two principal components at each stage, by group and by confounder."""
        from metabkit.normalize.charts import removal

        return removal.pca(self)

    def plot_residuals(self, *, labelled: bool = False) -> Chart:
        """Residuals against mean level; if `labelled`, with a named row per feature.

        Parameters
        ----------
        labelled
            Give each of the features with the widest residuals a named row.
        """
        from metabkit.normalize.charts import residuals

        return residuals.labelled(self) if labelled else residuals.against_level(self)


def _beside(keys: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """A feature that is named like a design column becomes ``name (feature)``."""
    names = {}
    for name in values.columns.intersection(keys.columns):
        names[name] = f"{name} (feature)"
        while names[name] in values:
            names[name] += "'"
    parts = [keys, values.rename(columns=names)]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


load = Result.load

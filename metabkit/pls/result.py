"""The tables of a PLS analysis, and what can be done with them without fitting again."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import pandas as pd

from metabkit import results
from metabkit.core.errors import InputError, suggest
from metabkit.core.study import Study
from metabkit.core.wording import listing
from metabkit.pls import findings, prediction, problems
from metabkit.pls.settings import Settings

if TYPE_CHECKING:
    from metabkit.charts import Chart

_SELECTION = (
    *("model", "group", "feature", "found", "q", "p_permutation", "difference"),
    *("selected", "vip_mean", "vip_sd", "selected_by_weight", "weight_mean", "weight_sd", "weight"),
    *("estimate", "baseline"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(results.Result):
    """Every table starts with ``model`` and ``group``, the group compared with the control.

    Methods that take `model` and `group` default to model 3, or the first fitted that compares
    groups, and to every group.

    Attributes
    ----------
    selection
        A row per feature. ``found`` is ``q`` below the threshold; ``selected`` is the published
        rule on ``vip_mean`` and ``vip_sd``, which describe squared VIP. ``estimate`` is the
        difference that was tested.
    validation
        A row per model and group: ``components``, ``q2``, ``auc``, ``p_permutation`` and more.
    cross_validation
        ``rmsecv`` and ``q2`` by number of ``components``.
    null
        ``q2`` under permuted labels.
    predictions
        A row per visit: the model's Y (``actual``) and its cross-validated ``prediction``.
    response_times
        By group, the response times that were used.
    notes
        The warnings that concern the data, whatever the thresholds.
    facts
        Sentences on the data that go into `methods`.
    """

    analysis: ClassVar[str] = "pls"

    settings: Settings
    selection: pd.DataFrame
    validation: pd.DataFrame
    cross_validation: pd.DataFrame
    null: pd.DataFrame
    predictions: pd.DataFrame
    response_times: dict[str, list[float]]
    notes: list[str]
    facts: list[str] = dataclasses.field(default_factory=list)

    def with_thresholds(
        self,
        *,
        q_threshold: float | None = None,
        vip_threshold: float | None = None,
        vip_sds: float | None = None,
    ) -> Self:
        """The result that a fit with these thresholds would give, without fitting again.

        Parameters
        ----------
        q_threshold, vip_threshold, vip_sds
            As in `Settings`. One that is left out stays as it is.

        Returns
        -------
        Result
        """
        given = {"q_threshold": q_threshold, "vip_threshold": vip_threshold, "vip_sds": vip_sds}
        settings = Settings.resolve(
            self.settings, {k: v for k, v in given.items() if v is not None}
        )
        table = self.selection
        if "estimate" not in table:  # saved before format 3
            table = table.assign(estimate=table["difference"], baseline=0.0)

        def rule(name: str) -> pd.Series:
            lower = table[f"{name}_mean"] - settings.vip_sds * table[f"{name}_sd"]
            return lower > settings.vip_threshold

        table = table.assign(
            found=table["q"] < settings.q_threshold,
            selected=rule("vip"),
            selected_by_weight=rule("weight"),
        )
        cut = dataclasses.replace(self, settings=settings, selection=table[list(_SELECTION)])
        return dataclasses.replace(
            cut,
            findings=findings.findings(cut),
            warnings=findings.warnings(cut),
            methods=findings.methods(cut),
        )

    def ranked(self, *, model: int | None = None, group: str | None = None) -> pd.DataFrame:
        """The rows of `selection` for one model, strongest evidence first.

        Parameters
        ----------
        model, group
            By default the model that the findings open with, and every group.

        Returns
        -------
        pandas.DataFrame
            ``p`` repeats ``p_permutation`` under the name that all analyses share.
        """
        table = self.selection
        table = table[
            (table["model"] == self._model(model)) & table["group"].isin(self._groups(group))
        ]
        order = table.sort_values(["p_permutation", "vip_mean"], ascending=[True, False])
        return order.assign(p=order["p_permutation"]).reset_index(drop=True)

    def predict(
        self, study: Study, *, model: int | None = None, group: str | None = None
    ) -> pd.DataFrame:
        """Apply a model to new samples, prepared like those it was fitted to.

        Parameters
        ----------
        study
            The new samples. If as read, they get the fit's logarithm and limits of detection.
        model, group
            Which model to apply. `group` is needed if several were compared with the control.

        Returns
        -------
        pandas.DataFrame
            A row per sample that is not a QC: ``sample``, ``prediction`` (of the model's Y),
            ``predicted`` (the class) and ``missing`` (the share of values filled with the mean).
        """
        model = self._model(model)
        (group, *others) = self._groups(group)
        if others:
            raise InputError(
                "Each group has its own model against the control. Say which to apply with "
                f"group=, one of {listing([group, *others])}."
            )
        comparison = next(
            c for c in problems.plan_comparisons(self.study, self.settings).each if c.group == group
        )
        components = self.validation.set_index(["model", "group"]).at[(model, group), "components"]
        problem = problems.Problem(comparison, model, self.settings)
        return prediction.predict(problem, int(components), self.study, study)

    def plot_vip(
        self, *, model: int | None = None, group: str | None = None, top: int = 25
    ) -> "Chart":
        """Bars of the `top` mean squared VIPs, for `group` or else for every group.

        Parameters
        ----------
        model
            One of the fitted models. By default, the one that the findings open with.
        group
            A group that was compared with the control. By default, every one.
        top
            How many features to show.
        """
        from metabkit.pls import charts

        return charts.vip(self, self._model(model), self._groups(group), top)

    def plot_curves(
        self,
        features: Sequence[str] | None = None,
        *,
        model: int | None = None,
        group: str | None = None,
        top: int = 9,
    ) -> "Chart":
        """Group means over time of `features`, by default the `top` findings of a model.

        Parameters
        ----------
        features
            The names of those to draw, a panel each.
        model
            One of the fitted models. By default, the one that the findings open with.
        group
            A group that was compared with the control. By default, every one.
        top
            How many features to show.
        """
        from metabkit.pls import charts

        return charts.profiles(self, features, self._model(model), self._groups(group), top)

    plot_profiles = plot_curves  # its name until 0.4

    def plot_overlap(self, *, group: str | None = None) -> "Chart":
        """Which features the lists share: of each model, by q and by the published rule.

        Parameters
        ----------
        group
            A group that was compared with the control. By default, every one.
        """
        from metabkit.pls import charts

        return charts.overlap(self, self._groups(group))

    def plot_predictions(self, *, model: int | None = None) -> "Chart":
        """Each sample's prediction by a model that was fitted without it.

        Parameters
        ----------
        model
            One of the fitted models. By default, the one that the findings open with.
        """
        from metabkit.pls import charts

        return charts.predictions(self, self._model(model))

    def plot_validation(self) -> "Chart":
        """Q² by number of components, with the number used marked."""
        from metabkit.pls import charts

        return charts.validation(self)

    def plot_permutations(self) -> "Chart":
        """The observed Q² beside those of permuted labels."""
        from metabkit.pls import charts

        return charts.permutations(self)

    def _model(self, model: int | None) -> int:
        models = self.settings.models
        if model is not None and model not in models:
            raise InputError(f"Model {model} was not fitted. Choose from {listing(models)}.")
        return model or findings.leading_model(self.settings)

    def _groups(self, group: str | None) -> list[str]:
        groups = list(self.response_times)
        if group is not None and group not in groups:
            raise InputError(
                f'No group "{group}" was compared with the control. {suggest(group, groups)}'
            )
        return groups if group is None else [group]


load = Result.load

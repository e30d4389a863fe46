"""The ``changes`` section of a study file."""

import re
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from metabkit.core.columns import column_key
from metabkit.core.errors import InputError
from metabkit.core.options import Options
from metabkit.core.study import Study
from metabkit.core.wording import listing

CARRYOVER = "carryover"


def _as_list(value: Any) -> Any:
    if value is None:
        return []
    items = value if pd.api.types.is_list_like(value) and not isinstance(value, dict) else [value]
    return [str(item) if isinstance(item, bool | np.integer) else item for item in items]


Names = Annotated[list[str], BeforeValidator(_as_list)]
Times = Annotated[list[float | str], BeforeValidator(_as_list)]
Summary = Literal["iauc", "auc", "peak", "time_to_peak"]


class Contrast(Options):
    """One question of the researcher's own. Averages over groups and times are unweighted."""

    group: Names = Field(
        [],
        description="A group or a level of a crossed factor. Several are averaged. Default: all.",
    )
    reference: Names = Field([], description="What `group` is compared with.")
    time: Times = Field([], description="Several are averaged. Default: all, or all after `since`.")
    since: Times = Field(
        [], description="Compare changes since this time, the mean of these, or `baseline`."
    )
    weights: dict[str, float] = Field(
        {}, description='In place of the other keys: {"KO @ 8": 1, "WT @ 8": -1}.'
    )

    @model_validator(mode="after")
    def _compares_something(self) -> Self:
        if self.weights and (self.group or self.reference or self.time or self.since):
            raise ValueError("give either weights, or group, reference, time and since.")
        if self.reference and not self.group:
            raise ValueError("add the group that is compared with the reference.")
        if not (self.weights or self.reference or self.since):
            raise ValueError(
                "this compares nothing. Add a reference group, or since: with a time or baseline."
            )
        return self


class Settings(Options):
    """What is asked, what is held equal, and what counts as a finding."""

    q_threshold: float = Field(
        0.05, gt=0, lt=1, description="The share of the list that may be false: the limit for q."
    )
    covariates: Names = Field(
        [],
        description='Sample columns to hold equal, such as Age or Period. "Age:time" holds the '
        "course equal too. In a crossover, carryover is the treatment of the period before.",
    )
    categorical: Names = Field(
        [], description="Covariates whose numbers are labels. Period, Batch and Site always are."
    )
    missing_covariates: Literal["refuse", "fill"] = Field(
        "refuse",
        description="fill gives a missing covariate the mean of the others, or their mix of "
        "categories.",
    )
    baseline: Times = Field(
        [], description="Changes count from this time, or the mean of these. Default: the first."
    )
    randomised: bool = Field(
        False, description="Baseline samples came before allocation, so the groups start equal."
    )
    min_fold: float = Field(
        1, ge=1, description="Test for a fold change larger than this. 1 tests for any change."
    )
    contrasts: dict[str, Contrast] = Field(
        {}, description="Your own questions, by name: {late: {group: KO, reference: WT, time: 8}}."
    )
    summaries: Annotated[list[Summary], BeforeValidator(_as_list)] = Field(
        [],
        description="Compare each subject's area above baseline (iauc), total area (auc), peak or "
        "time_to_peak between groups.",
    )
    moderate: bool = Field(
        True,
        description="Contrasts and summaries borrow strength across features, as in limma. With "
        "false, each feature has its own variance, as in lmerTest.",
    )

    def covariate_terms(self) -> dict[str, bool]:
        """Each covariate's column, and whether it is held equal in its course as well."""
        terms: dict[str, bool] = {}
        for text in self.covariates:
            name = re.sub(r"(?i)\s*[:*]\s*time$|^time\s*[:*]\s*", "", text.strip())
            terms[name] = terms.get(name, False) or name != text.strip()
        return terms

    def sample_columns(self) -> list[str]:
        """The columns of the covariates."""
        return [name for name in self.covariate_terms() if column_key(name) != CARRYOVER]


def find_time(study: Study, written: float | str, setting: str) -> float:
    """A time that is given as a number or by its label.

    It is one of the study's times or, if subjects have their own, any time within their range.
    """
    labels = {column_key(label): time for time, label in study.time_labels.items()}
    try:
        time = float(written)
    except ValueError:
        time = labels.get(column_key(written), np.nan)
    times = np.array(study.times)
    if not len(times):
        raise InputError(
            f"{setting}: the study has no times. Name them with columns: {{time: ...}}."
        )
    if (close := np.isclose(times, time, rtol=1e-6, atol=0)).any():
        return float(times[close][0])
    if not study.own_times:
        valid = f"Choose from {listing(map(study.time_label, study.times), 30)}."
    elif times[0] <= time <= times[-1]:
        return time
    else:
        valid = f"Choose a time from {times[0]:.10g} to {times[-1]:.10g}."
    shown = written if isinstance(written, str) else f"{written:.10g}"
    raise InputError(f'{setting}: there is no time "{shown}". {valid}')

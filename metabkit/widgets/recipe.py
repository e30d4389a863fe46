"""What sets one analysis's panel apart. A setting that is not mentioned still gets a control."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from metabkit.charts import curves
from metabkit.core.columns import by_source
from metabkit.core.priors import Prior
from metabkit.core.study import DESIGN, Study
from metabkit.core.wording import count, exact_text, number
from metabkit.project.opening import Project
from metabkit.widgets.editors import Editor
from metabkit.widgets.elements import Figure

_NAME_COLUMN = re.compile(
    r"(?i)biochemical|((compound|chemical|metabolite)[ ._]?)?name|metabolite|compound"
)
_SHARED_LABELS = {
    "engine": "Sampler",
    "draws": "Draws per chain",
    "warmup": "Warm-up draws",
    "extensions": "Extra rounds of sampling",
}


@dataclass(frozen=True)
class Page:
    """One view of a result. `draw` gets a value from each of `menus`, in their order."""

    title: str
    draw: Callable[..., Figure]
    menus: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)


def chart_page(title: str, plot: Callable[[], Any]) -> Page:
    """A page that holds one chart."""
    return Page(title, lambda: Figure(charts=[plot()]))


def feature_page(study: Study) -> Page:
    """A page with the curves of any feature, those that preprocessing dropped too."""
    read = (study.raw or study).features
    # Where features are known by an id, their names can be searched as well.
    named = [column for column in read if _NAME_COLUMN.fullmatch(str(column))]
    others = read[named[0]].dropna() if named else {}
    labels = {}
    for name in dict.fromkeys([*study.values.columns, *read.index]):
        other = others.get(name, name)
        labels[name] = name if str(other) in name else f"{name}: {other}"
        if name not in study.values:
            labels[name] += " (filtered out)"
    return Page(
        "Features", lambda name: Figure(charts=[curves.plot(study, name)]), {"Feature": labels}
    )


def column_labels(study: Study) -> dict[str, str]:
    """The columns that a model can allow for, each with what it holds. Features come last."""
    labels = {}
    for table, _ in by_source(study):
        for name, column in table[~study.is_qc].items():
            if name not in (*DESIGN, "qc") and column.nunique() > 1:
                labels[str(name)] = f"{name} ({_holds(column.dropna())})"
    return labels | {name: f"{name} (now a feature)" for name in study.values}


def _holds(values: pd.Series) -> str:
    if values.dtype.kind in "iuf" and values.nunique() > 3:
        return f"{number(values.min())} to {number(values.max())}"
    text = ", ".join(map(exact_text, values.unique()))
    return text if len(text) <= 24 else count(values.nunique(), "value")


class Recipe:
    """The layout, wording and charts of a panel. `settings` and `result` are the analysis's own."""

    title: ClassVar[str]
    main: ClassVar[tuple[str, ...]]  # the settings that matter most
    questions: ClassVar[tuple[str, ...]] = ()  # these get a tab of their own
    live: ClassVar[tuple[str, ...]] = ()  # those that `recut` applies to a finished fit
    live_title: ClassVar[str] = ""
    priors: ClassVar[tuple[str, ...]] = ()  # listed first among the priors, whatever their type
    unchecked: ClassVar[tuple[str, ...]] = ()  # like priors, they cannot make a design unusable
    rivals: ClassVar[Mapping[str, str]] = {}  # choosing one puts the other back to its default
    labels: ClassVar[Mapping[str, str]] = {}
    hints: ClassVar[Mapping[str, str]] = {}  # in place of descriptions that speak of YAML
    choices: ClassVar[Mapping[str, Mapping[Any, str]]] = {}
    fits_kept: ClassVar[int] = 1

    def label(self, name: str) -> str:
        """A setting's name in plain words."""
        plain = name.replace("_", " ").capitalize()
        return self.labels.get(name) or _SHARED_LABELS.get(name, plain)

    def editors(self, project: Project, settings: Any) -> dict[str, Editor]:
        """Editors that need the data, by setting."""
        return {}

    def preview(self, project: Project, settings: Any) -> Figure:
        """What the main choices mean, without a fit."""
        raise NotImplementedError

    def resolved_priors(self, project: Project, settings: Any) -> Mapping[str, Prior]:
        """The priors that a fit would use."""
        return {name: value for name, value in settings if isinstance(value, Prior)}

    def prior_figure(self, name: str, project: Project, settings: Any) -> Figure:
        """The chart of one of `priors` that is not a `Prior`."""
        raise NotImplementedError

    def predictive(self, project: Project, settings: Any) -> Figure:
        """What data the priors together expect."""
        return Figure()

    def recut(self, result: Any, values: Mapping[str, Any]) -> Any:
        """`result` under other values of the `live` settings."""
        return result

    def pages(self, result: Any, fits: Sequence[Any]) -> list[Page]:
        """The views of `result`, which is one of the kept `fits`."""
        raise NotImplementedError

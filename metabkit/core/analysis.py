"""One record for each analysis. The study file, the reports and the panels all read these."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Claim:
    """A kind of finding: the rows of one table whose q is below the analysis's limit.

    Attributes
    ----------
    label
        What a reader sees, such as "DPPCA (time)".
    table, q, rows
        The result's table, its column of q, and a `pandas.DataFrame.query` if only some rows count.
    unit
        The column that names what was found.
    independent
        False if this is the test of ``changes`` again, and so no second opinion on its list.
    of_change
        False if it says something other than that the level changed or differs.
    """

    label: str
    table: str
    q: str = "q"
    rows: str | None = None
    unit: Literal["feature", "pathway"] = "feature"
    independent: bool = True
    of_change: bool = True

    def passing(self, table: "pd.DataFrame | None", limit: float) -> "pd.DataFrame | None":
        """The rows of its table that it finds, or None if it was not tested."""
        if table is None or self.q not in table:
            return None
        rows = table.query(self.rows) if self.rows else table
        return rows[rows[self.q] < limit] if rows[self.q].count() else None


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """What the rest of the package needs to know of an analysis, without importing it.

    Attributes
    ----------
    name
        Of its folder, its section in the study file, its recipe and its template.
    heading
        Of its report.
    purpose
        Describes its section in the study file.
    stage
        The values that it takes.
    uses_pathways
        Whether ``fit`` takes pathways after the study.
    cost
        A rank by run time. The costliest analysis starts first.
    warm_up
        A ``module:function`` that a kernel calls while the study is still being read.
    tables
        Its main tables with their meanings, which become the sheets of the workbook.
    sheet_for_each
        By table, a column each of whose values gets a further sheet of its own.
    claims
        What `metabkit.results.Result.found` lists.
    """

    name: str
    heading: str
    purpose: str
    stage: Literal["preprocessed", "normalized"] = "normalized"
    uses_pathways: bool = False
    cost: int = 0
    warm_up: str | None = None
    tables: Mapping[str, str]
    sheet_for_each: Mapping[str, str] = field(default_factory=dict)
    claims: tuple[Claim, ...] = ()


_RECORDS = (
    Analysis(
        name="quality",
        heading="A first look at the samples",
        purpose="Runs the first look at the samples.",
        stage="preprocessed",
        tables={"samples": "Each sample, with any flag and its reason."},
    ),
    Analysis(
        name="changes",
        heading="What changed",
        purpose="Makes the list of what changed.",
        uses_pathways=True,
        cost=3,
        tables={
            "contrasts": "Your contrasts: log2 estimates, with q within each contrast.",
            "summaries": "The groups compared in areas and peaks, in the study's own units.",
            "subject_summaries": "Each subject's own areas and peaks.",
            "listed": "The list of what changed: a row per feature, with its size (log2).",
            "features": "Each feature's kind of change, with its annotations.",
            "tests": "Each test of each feature, with its log2 estimate and interval.",
            "pathways": "Each test of each pathway. q_enriched is for more change than elsewhere.",
            "members": "The measured members of each pathway.",
            "classes": "Each lipid class's total and share (log2), and its mean chain.",
            "lipids": "The members of each lipid class, with their carbons and double bonds.",
        },
        sheet_for_each={"contrasts": "contrast"},
        claims=(
            Claim("changes", "listed"),
            Claim("changes (contrasts)", "contrasts"),
            Claim("changes (summaries)", "summaries"),
            Claim("changes (pathways)", "pathways", unit="pathway"),
        ),
    ),
    Analysis(
        name="normalize",
        heading="Normalization and group comparisons",
        purpose="Runs normalization, whose values then feed the other analyses.",
        stage="preprocessed",
        cost=1,
        tables={
            "effects": "The mixed model's tests of group, time and their interaction.",
            "contrasts": "Each pair of groups at each time.",
        },
        claims=(
            Claim("normalize", "effects", "q_mixed", "effect != 'time'"),
            Claim("normalize", "contrasts", "q_mixed"),
            Claim("normalize (time)", "effects", "q_mixed", "effect == 'time'"),
        ),
    ),
    Analysis(
        name="icarh",
        heading="Treatment effects and pathways (iCARH)",
        purpose="Runs iCARH.",
        uses_pathways=True,
        cost=5,
        warm_up="metabkit.icarh.sampling:compile_sampler",
        tables={
            "treatment": "Each feature's treatment effect.",
            "pathways": "Changes in the dependence within each pathway.",
            "associations": "Associations with the second omic.",
        },
        claims=(
            Claim("iCARH", "treatment"),
            Claim("iCARH (pathways)", "pathways", unit="pathway"),
            Claim("iCARH (second omic)", "associations", of_change=False),
        ),
    ),
    Analysis(
        name="dppca",
        heading="Trajectories over time (DPPCA)",
        purpose="Runs DPPCA.",
        cost=4,
        warm_up="metabkit.dppca.gibbs:compile_sampler",
        tables={
            "comparisons": "Differences between groups in their change over time.",
            "trends": "Change over time within each group.",
        },
        claims=(
            Claim("DPPCA", "comparisons", independent=False),
            Claim("DPPCA (time)", "trends"),
        ),
    ),
    Analysis(
        name="pls",
        heading="Discriminating features (PLS)",
        purpose="Runs PLS selection.",
        cost=2,
        tables={
            "selection": "Each feature's importance and q-value.",
            "validation": "How well each model predicts subjects that were left out.",
        },
        claims=(
            Claim("PLS", "selection", rows="model not in (2, 4)"),
            Claim("PLS (model 4)", "selection", rows="model == 4", independent=False),
            Claim("PLS (time)", "selection", rows="model == 2"),
        ),
    ),
)

# In the order of the study file and of the index.
ANALYSES: dict[str, Analysis] = {record.name: record for record in _RECORDS}


def unrelated_sections(analysis: str) -> set[str]:
    """The other analyses' sections of a study file, less the one whose values feed the rest."""
    return set(ANALYSES) - {"normalize", analysis}

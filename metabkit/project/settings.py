"""The study file's schema, composed of each part's own settings."""

from collections.abc import Mapping
from typing import Any, get_args

from pydantic import Field, model_validator

from metabkit.changes.settings import Settings as ChangesSettings
from metabkit.core.analysis import ANALYSES
from metabkit.core.options import DEFAULT_SEED, Options
from metabkit.dppca.settings import Settings as DppcaSettings
from metabkit.icarh.settings import Settings as IcarhSettings
from metabkit.io.settings import DataSettings
from metabkit.normalize.settings import Settings as NormalizeSettings
from metabkit.pathways.settings import Settings as PathwaySettings
from metabkit.pls.settings import Settings as PlsSettings
from metabkit.preprocessing.settings import Settings as PreprocessSettings
from metabkit.quality.settings import Settings as QualitySettings


class StudyFile(DataSettings):
    """A study: its files, its design and the analyses to run."""

    pathways: PathwaySettings | None = Field(None, description="Pathways, for changes and iCARH.")
    preprocess: PreprocessSettings = Field(
        default_factory=lambda: PreprocessSettings.parse({}),
        description="Filters and the log transform.",
    )
    seed: int = Field(DEFAULT_SEED, ge=0, description="The same seed gives the same numbers.")
    quality: QualitySettings | None = Field(None, description="Runs the first look at the samples.")
    changes: ChangesSettings | None = Field(None, description="Makes the list of what changed.")
    normalize: NormalizeSettings | None = Field(
        None, description="Runs normalization, whose values then feed the other analyses."
    )
    icarh: IcarhSettings | None = Field(None, description="Runs iCARH.")
    dppca: DppcaSettings | None = Field(None, description="Runs DPPCA.")
    pls: PlsSettings | None = Field(None, description="Runs PLS selection.")

    @model_validator(mode="before")
    @classmethod
    def _empty_sections(cls, data: Any) -> Any:
        """A bare ``icarh:`` asks for the analysis with its defaults."""
        if not isinstance(data, Mapping):
            return data
        sections = (*ANALYSES, "preprocess")
        return {k: {} if k in sections and v is None else v for k, v in data.items()}

    @property
    def analyses(self) -> list[str]:
        """The analyses whose sections are present."""
        return [name for name in ANALYSES if getattr(self, name) is not None]

    def section(self, analysis: str) -> Options:
        """An analysis's settings, or its defaults if the file has no such section."""
        return getattr(self, analysis) or settings_class(analysis)()


def settings_class(analysis: str) -> type[Options]:
    """The settings class of an analysis."""
    return get_args(StudyFile.model_fields[analysis].annotation)[0]

"""The study file's schema, composed of each part's own settings."""

import importlib
from collections.abc import Mapping
from typing import Any

from pydantic import Field, create_model, model_validator

from metabkit.core.analysis import ANALYSES
from metabkit.core.options import DEFAULT_SEED, Options
from metabkit.io.settings import DataSettings
from metabkit.pathways.settings import Settings as PathwaySettings
from metabkit.preprocessing.settings import Settings as PreprocessSettings


def settings_class(analysis: str) -> type[Options]:
    """The settings class of an analysis."""
    return importlib.import_module(f"metabkit.{analysis}.settings").Settings


class _SharedSections(DataSettings):
    pathways: PathwaySettings | None = Field(None, description="Pathways, for changes and iCARH.")
    preprocess: PreprocessSettings = Field(
        default_factory=lambda: PreprocessSettings.parse({}),
        description="Filters and the log transform.",
    )
    seed: int = Field(DEFAULT_SEED, ge=0, description="The same seed gives the same numbers.")


_SECTIONS: dict[str, Any] = {
    name: (settings_class(name) | None, Field(None, description=record.purpose))
    for name, record in ANALYSES.items()
}
_AllSections: Any = create_model("_AllSections", __base__=_SharedSections, **_SECTIONS)


class StudyFile(_AllSections):
    """A study: its files, its design, and a section for each analysis to run."""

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

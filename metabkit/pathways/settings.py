"""The ``pathways`` section of a study file."""

from typing import Literal, Self

from pydantic import Field, model_validator

from metabkit.core.options import Options

Library = Literal["human", "lipids"]


class Settings(Options):
    """Where pathways come from, and how they are matched to features."""

    library: Library | list[Library] | None = Field(
        None,
        description="Sets found from the features' names: human, the pathways of Human-GEM, which "
        "is downloaded once; lipids, the lipid classes; or both.",
    )
    source: str | list[str] | None = Field(
        None,
        description="A pathway file, a folder of them, or a list: KGML, SBML, GMT, a two-column "
        "table or Reactome's ChEBI file. Or a folder with Human-GEM's two files, in place of "
        "the download.",
    )
    column: str | None = Field(
        None, description="A column of the feature sheet that names each feature's pathways."
    )
    kegg: str | None = Field(
        None,
        pattern=r"^[a-z]{2,4}$",
        description="A KEGG organism code, such as hsa or eco, whose pathways are downloaded. "
        "KEGG offers this for academic use only.",
    )
    id_column: str | list[str] | None = Field(
        None,
        description="Columns of the feature sheet with ids or names to match. By default, the "
        "feature's name and every column of KEGG, ChEBI, HMDB or BiGG ids.",
    )
    min_size: int = Field(
        3, ge=2, description="A pathway needs at least this many measured compounds."
    )
    exclude: list[str] = Field([], description="Pathways to leave out, by name or id.")
    species: str | None = Field(
        None, description="The species to take from a Reactome file that holds several."
    )
    currency: list[str] | None = Field(
        None,
        description="Compounds of a model that join no pathway and carry no path. By "
        "default water, ions, gases and carriers such as ATP, NAD and coenzyme A.",
    )

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        origins = sum(bool(origin) for origin in (self.source, self.column, self.kegg))
        if origins > 1 or not (origins or self.library):
            raise ValueError(
                "give exactly one of source (a file or folder), column (of the feature sheet) "
                "and kegg (an organism code), or a library (human or lipids), or both."
            )
        return self

"""The keys of a study file that say which files to read, and how."""

from pydantic import Field

from metabkit.options import Options


class DataSettings(Options):
    """Files, columns and sample selection."""

    title: str | None = Field(None, description="Heading of the reports.")
    simulated: bool = Field(
        False, description="Makes every report say that the data are simulated."
    )
    data: str | list[str] = Field(description="The table of measurements, or a list of them.")

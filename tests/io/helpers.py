"""Small files for the tests of the readers."""

import pytest

from metabkit.core.errors import InputError
from metabkit.io.assembly.assemble import named_columns
from metabkit.io.describe import export
from metabkit.io.layouts.table import ReadRequest
from metabkit.io.reader import read_data
from metabkit.io.settings import DataSettings
from metabkit.project.opening import Project

CLEAN = """\
sample,subject,group,time,Glucose,Alanine µM,"1,3-Diol"
s01,007,Contrôle,0,1234.5,0.25,12
s02,007,Contrôle,2,2234.25,,13
s03,59QC_1,High fat,0,934.125,-0.5,14
s04,59QC_1,High fat,2,1034.5,0.75,1500000
"""


class Folder:
    """Writes files into a folder and reads studies from it."""

    def __init__(self, path):
        self.path = path

    def write(self, name, content):
        path = self.path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def study(self, data="data.csv", **settings):
        return Project.open(self.path / "data.csv", {"data": data, **settings}).raw

    def read(self, content, **settings):
        self.write("data.csv", content)
        return self.study(**settings)

    def table(self, content, name="data.csv", **settings):
        """A file as its reader returns it, before anything is set aside."""
        return read_table(self.write(name, content), **settings)

    def refusal(self, content, **settings):
        """The message, with the folder's own name taken out."""
        with pytest.raises(InputError) as caught:
            self.study(**settings) if content is None else self.read(content, **settings)
        return str(caught.value).replace(str(self.path), "").replace("\\", "/")

    def exported(self, study):
        export(study, self.path / "export.csv")
        return (self.path / "export.csv").read_text(encoding="utf-8")

    def workbook(self, name, **sheets):
        import openpyxl

        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(self.path / name)
        return self.path / name


def read_table(path, **settings):
    settings = DataSettings.parse({"data": path.name, **settings})
    table = read_data(path, ReadRequest(settings, named_columns(settings)), settings.sheet)
    table.origins = [path.stem] * len(table.values)
    return table


def cells(columns):
    return {column.name: column.cells for column in columns}


def notes(study):
    return " ".join(step.summary for step in study.steps)


def rows(study):
    """The values as lists, with None where missing."""
    return [[v if v == v else None for v in row] for row in study.values.to_numpy().tolist()]

"""What ``metabkit check`` says of cautions, and of the samples that each analysis will use."""

import json

import pytest

from metabkit.core.errors import InputError
from metabkit.report.checking import check
from tests.core.test_designs import jittered
from tests.studies import table


@pytest.fixture
def checked(tmp_path, capsys):
    def run(frame, *, as_json=True, **settings):
        frame.to_csv(tmp_path / "data.csv")
        check(tmp_path / "data.csv", settings, as_json=as_json, export=None)
        text = capsys.readouterr().out
        return json.loads(text, parse_constant=pytest.fail) if as_json else text

    return run


def test_json_is_valid_whatever_the_values(checked):
    facts = checked(table().assign(m0=1e308, m1=-9))
    assert facts["total"] is None
    assert "missing-code" in [caution["kind"] for caution in facts["cautions"]]


def test_a_caution_is_printed_before_the_error_that_it_explains(checked, capsys):
    with pytest.raises(InputError):
        checked(table().assign(m1=-9), as_json=False, pls={})
    assert "missing-code: 48 values" in capsys.readouterr().out


def test_losing_a_fifth_of_the_samples_is_a_caution(checked):
    frame = table()
    frame.loc[(frame["group"] == "treated") & (frame["time"] == 3), "time"] = 9
    facts = checked(frame, pls={}, normalize={})
    assert {name: v["samples"] for name, v in facts["analyses"].items()} == {
        "normalize": 48,
        "pls": 36,
    }
    assert [caution["kind"] for caution in facts["cautions"]] == ["samples-lost"]
    assert "Ready to run: pls (but see the cautions)" in checked(frame, as_json=False, pls={})


def test_visits_let_an_analysis_use_every_sample(checked):
    text = checked(jittered(), as_json=False, pls={}, visits=[0, 90, 180, 360])
    assert "moved to the nearest planned visit" in text
    assert "Ready to run: pls\n  pls        uses 48 of 48 samples" in text

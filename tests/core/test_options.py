import inspect
from typing import Literal

import pytest

import metabkit as mk
from metabkit import InputError
from metabkit.core.options import Options, lists_settings
from metabkit.core.priors import Normal
from metabkit.project.studyfile import parse_yaml, read_settings


class Settings(Options):
    draws: int = 10
    components: int | Literal["auto"] = "auto"
    prior: Normal = Normal(mean=1, sd=2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"drwas": 1}, 'Setting "drwas": there is no such setting. Did you mean "draws"'),
        ({"components": "x"}, "\"components\": 'x' does not fit.*integer; or 'auto'"),
        ({"prior": {"sd": 0}}, '"prior.sd": 0 does not fit.*greater than 0'),
    ],
)
def test_errors_name_the_key_and_the_remedy(data, message):
    with pytest.raises(InputError, match=message):
        Settings.parse(data)


def test_keywords_lie_over_settings_and_a_prior_may_be_partial():
    merged = Settings.resolve(Settings(draws=5), {"prior": {"sd": 3}})
    assert (merged.draws, merged.prior) == (5, Normal(mean=1, sd=3))


def test_yaml_keeps_ids_and_dates_as_typed():
    parsed = parse_yaml("a: [007, 1_5, 2020-03-04, No, 0, 0.5, 1e-3, true, null]", "f")
    assert parsed == {"a": ["007", "1_5", "2020-03-04", "No", 0, 0.5, 0.001, True, None]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data: x\nicarh:\n  drwas: 3", r'line 3, setting "icarh.drwas": there is no such'),
        ("data: x\ndata: y", 'line 2: "data" appears twice'),
        ("data: !!python/object/apply:os.getcwd []", "line 1: a study file takes no"),
        ("data: [x\nseed: 1", "line 2: .*Check the indentation"),
        ("data: &a [*a]", "aliases expand too far"),
        ("title: x", 'setting "data": this setting is required'),
        ("", "holds no settings"),
    ],
)
def test_bad_study_files(tmp_path, text, message):
    path = tmp_path / "study.yml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_settings(path)


def test_a_bare_section_asks_for_the_analysis(tmp_path):
    path = tmp_path / "study.yml"
    path.write_text("data: x.csv\npls:\nicarh: {}\n", encoding="utf-16")
    assert read_settings(path).analyses == ["icarh", "pls"]


def test_help_and_tab_completion_list_the_settings():
    @lists_settings(mk.pls.Settings)
    def fit(study, *, seed=1, **options):
        """Fit.

        Examples
        --------
        """

    assert list(inspect.signature(fit).parameters) == [
        "study",
        "seed",
        *mk.pls.Settings.model_fields,
    ]
    assert fit.__doc__.index("q_threshold : default 0.05") < fit.__doc__.index("Examples")

"""The public names are documented, and the examples in docstrings give what they show."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import metabkit
from metabkit.core.analysis import ANALYSES

PACKAGE = Path(metabkit.__file__).parent


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def public():
    for stub in sorted(PACKAGE.rglob("__init__.pyi")):
        package = importlib.import_module(module_name(stub.parent))
        for name in package.__all__:
            if not inspect.ismodule(found := getattr(package, name)):
                yield f"{package.__name__}.{name}", found


def gaps(found):
    text = inspect.getdoc(found) or ""
    if inspect.isclass(found):
        return [] if found.__doc__ else ["a docstring"]
    sections = dict(
        re.findall(r"^(\w[\w ]*)\n-{3,}\n(.*?)(?=^\w[\w ]*\n---|\Z)", text, re.M | re.S)
    )
    entries = sections.get("Parameters", "") + sections.get("Other Parameters", "")
    described = re.findall(r"\w+", " ".join(re.findall(r"^\S[^:\n]*", entries, re.M)))
    lacking = [name for name in inspect.signature(found).parameters if name not in described]
    return lacking + ["Examples"] * (">>> " not in sections.get("Examples", ""))


def test_public_functions_describe_their_parameters_and_have_an_example():
    assert {name: lacking for name, found in public() if (lacking := gaps(found))} == {}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_each_plot_describes_its_parameters_and_what_it_returns(analysis):
    result = getattr(metabkit, analysis).Result
    for name in dir(result):
        if name.startswith("plot_"):
            plot = getattr(result, name)
            assert set(gaps(plot)) <= {"self", "Examples"}, name
            assert "\nReturns\n---" in inspect.getdoc(plot), name


def test_the_python_reference_lists_every_public_name():
    pages = "".join(p.read_text("utf-8") for p in (PACKAGE.parent / "docs/api").glob("*.rst"))
    listed = set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", pages, re.M))
    assert {name for name, _ in public()} - listed == set()


def test_a_missing_parameter_or_example_is_noticed():
    def function(study, seed):
        """Do something.

        Parameters
        ----------
        study
            Whose seed is not described.
        """

    assert gaps(function) == ["seed", "Examples"]


@pytest.mark.parametrize(
    "name",
    [module_name(p) for p in sorted(PACKAGE.rglob("*.py")) if ">>> " in p.read_text("utf-8")],
)
def test_the_examples_in_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "metabkit.io.exchange":
        pytest.importorskip("anndata")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    module = importlib.import_module(name)
    # An internal name would work here, once imported, and fail in a user's fresh session.
    examples = "".join(re.findall(r">>> .*\n", inspect.getsource(module)))
    assert set(re.findall(r"\bmk\.(\w+)", examples)) <= set(metabkit.__all__)
    failed, attempted = doctest.testmod(module, optionflags=flags)
    assert attempted > 0
    assert failed == 0

"""The numba set-up that both samplers share."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from metabkit.sampling import linking
from metabkit.sampling.truncated import draw_truncated

MODULE = """
from metabkit.sampling.compiled import compiling, entry_point, kernel

@kernel
def first(values):
    return values[:1][0]

@entry_point
def double(values):
    return 2 * first(values)

def main():
    import numpy
    with compiling(double, "Compiling"):
        print(double(numpy.ones(3)), sum(double.stats.cache_hits.values()))
"""


@pytest.fixture
def start(tmp_path):
    """Start a process whose installation and home cannot be written, even by root."""
    (tmp_path / "sampler.py").write_text(MODULE, encoding="utf-8")
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    (tmp_path / "temporary").mkdir()
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    environment["TMPDIR"] = str(tmp_path / "temporary")

    def start(before=""):
        command = [sys.executable, "-c", f"{before}\nimport sampler; sampler.main()"]
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
        )

    return start


@pytest.mark.skipif(os.name == "nt", reason="blocks the folders of POSIX")
def test_two_processes_without_a_home_both_run_and_compile_once(start):
    processes = [start(), start()]
    assert sorted(process.communicate()[0] for process in processes) == ["2.0 0\n", "2.0 1\n"]


@pytest.mark.skipif(os.name == "nt", reason="blocks the folders of POSIX")
def test_it_runs_without_numbas_private_option_or_any_safe_cache(start, tmp_path):
    folder = tmp_path / "temporary" / f"metabkit-compiled-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    process = start("from numba.core.cpu import _options_mixin; del _options_mixin._nrt")
    assert process.communicate()[0] == "2.0 0\n"
    assert not list(folder.iterdir())


def test_this_numba_links_kernels_without_optimizing_them_twice():
    assert linking.works()


@pytest.mark.skipif(os.name == "nt", reason="blocks the folders of POSIX")
def test_it_runs_if_numba_cannot_do_that(start):
    before = "from numba.core import codegen; del codegen.JITCodeLibrary"
    process = start(f"{before}\nfrom metabkit.sampling import linking; print(linking.works())")
    assert process.communicate()[0] == "False\n2.0 0\n"


@pytest.mark.parametrize(
    "bounds", [(-np.inf, 0.3), (-np.inf, -9), (0.5, 0.6), (-1.5, 0.2), (40, np.inf), (-3, -1)]
)
def test_truncated_draws_follow_scipys_distribution(bounds):
    rng, draw = np.random.default_rng(0), getattr(draw_truncated, "py_func", draw_truncated)
    draws = [draw(*bounds, rng) for _ in range(4000)]
    assert stats.kstest(draws, stats.truncnorm(*bounds).cdf).pvalue > 0.01

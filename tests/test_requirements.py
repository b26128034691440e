"""The versions that pyproject.toml allows are those that work."""

import re
import sys
import tomllib
import types
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from scipy import stats

import jaxfish
from jaxfish import backend_choice
from jaxfish.results import netcdf
from tests.stored import FORMAT_1

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
ALLOWED = {x.name: x.specifier for x in map(Requirement, PROJECT["dependencies"])}


def test_jaxlib_is_bounded_like_jax_since_the_compiler_passes_need_both():
    assert ALLOWED["jaxlib"] == ALLOWED["jax"]
    assert "0.10.1" not in ALLOWED["jaxlib"]


def test_no_bound_keeps_out_a_new_jax_or_the_libraries_that_follow_it():
    for name in "arviz", "equinox", "jax", "jaxlib", "numpyro", "optax":
        assert {bound.operator for bound in ALLOWED[name]} == {">="}


def test_the_tuned_backend_supports_the_oldest_jax_and_the_manual_names_its_releases():
    assert ALLOWED["jax"] == f">={backend_choice.TUNED_FOR[0]}"
    page = (ROOT / "docs" / "backends.md").read_text("utf-8")
    (line,) = re.findall(r"The tuned backend supports JAX (.*?), with", " ".join(page.split()))
    assert tuple(re.findall(r"\d+(?:\.\d+)+", line)) == backend_choice.TUNED_FOR


def test_no_typer_is_allowed_that_fails_with_the_click_that_it_installs():
    assert not list(ALLOWED["typer"].filter(["0.15.0", "0.16.0"]))


def test_the_readme_names_the_pythons_that_are_allowed():
    allowed = SpecifierSet(PROJECT["requires-python"])
    minors = [minor for minor in range(30) if f"3.{minor}" in allowed]
    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    assert re.findall(r"Python 3\.(\d+) to 3\.(\d+)", readme) == [(f"{minors[0]}", f"{minors[-1]}")]
    assert "Intel" in readme


def test_a_posterior_is_a_datatree_with_arviz_1(monkeypatch):
    """ArviZ 1 needs Python 3.12, so a stand-in gives only its version."""
    assert "1.3.0" in ALLOWED["arviz"]
    monkeypatch.setitem(sys.modules, "arviz", types.SimpleNamespace(__version__="1.3.0"))
    result = jaxfish.load(FORMAT_1 / "posterior")
    assert isinstance(result.posterior, xr.DataTree)
    mean = float(result.posterior.posterior["K"].mean())
    assert mean == pytest.approx(result.estimates.loc["K", "estimate"])


def test_loo_with_the_installed_arviz_is_the_exact_one_for_a_normal_mean():
    rng, count = np.random.default_rng(0), 30
    y = rng.normal(size=count)
    means = rng.normal(y.mean(), count**-0.5, (4, 2000, 1))
    exact = stats.norm.logpdf(y, (y.sum() - y) / (count - 1), np.sqrt(1 + 1 / (count - 1)))
    elpd, se, pareto_k = netcdf.pareto_loo(stats.norm.logpdf(y, means))
    assert elpd == pytest.approx(exact.sum(), abs=0.05)
    assert se == pytest.approx(np.sqrt(count) * exact.std(), rel=0.03)
    assert pareto_k.shape == (count,)
    assert pareto_k.max() < 0.7

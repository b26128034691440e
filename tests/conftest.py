import os
import shutil
import tempfile
from pathlib import Path

import hypothesis
import pytest

from jaxfish import backend_choice

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")

IS_TUNED = backend_choice.name() == "tuned"
collect_ignore = [] if IS_TUNED else ["backend/tuned"]

# These compile much and run little. The others run programs optimised as users get them.
UNOPTIMISED = """asap_files columns first_year forecast_contract future_recruitment inventory
    own_curves proxies spict_rules spict_future spict_options round_trip sam_folders
    age_defaults age_fits age_peers assessed continuous diagnose flatfish forecast hierarchical
    hierarchy interim kalman length loop plain priors production reference_stocks sardine seasonal
    staged state_space sam_options sam_mixtures
    refpoints category_1 category_3_loop
    taped tuning two_component verdict yearly jabba jabba_future"""


@pytest.fixture(autouse=True, scope="module")
def _level(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.path.stem.removeprefix("test_") in UNOPTIMISED.split():
            patch.setattr("jaxfish.backend.compiler.LEVEL", 0)
        yield


def pytest_runtest_setup(item):
    if item.get_closest_marker("tuned") and not IS_TUNED:
        pytest.skip("This test needs the tuned backend.")


def pytest_configure(config):
    """One fresh compilation cache for the run, which its workers inherit."""
    if "JAXFISH_CACHE" not in os.environ:
        folder = os.environ["JAXFISH_CACHE"] = tempfile.mkdtemp(prefix="jaxfish-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="session")
def reference():
    default = Path(__file__).parents[2] / "shared" / "reference"
    folder = Path(os.environ.get("JAXFISH_REFERENCE", default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"There are no reference data in {folder}; set JAXFISH_REFERENCE.")
    return folder

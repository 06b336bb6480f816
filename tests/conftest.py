import gc
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from fmoplan.support.process import tune_process

tune_process()
# The libraries that collection loads make a million objects that live to the end. Searching them for cycles is slow.
gc.disable()
# Without bytecode, each command that a test starts would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

settings.register_profile(
    "long", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck, max_examples=1000
)
settings.register_profile("seeded", settings.get_profile("long"), max_examples=50)
settings.load_profile("seeded")

# Workers take whole files, so that a module's fixtures are made once. With these first, they end together.
SLOWEST = (
    "test_docs.py",
    "test_viewer.py",
    "test_goals.py",
    "test_arcs.py",
    "test_extensions.py",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in SLOWEST)


def pytest_collection_finish():
    gc.freeze()
    gc.enable()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["FMOPLAN_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def blank_pictures(monkeypatch):
    """Pictures are built but not drawn, which is most of their time. For those that another test draws."""
    from matplotlib.figure import Figure

    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, file, **options: save(Figure((0.1, 0.1)), file, **options))

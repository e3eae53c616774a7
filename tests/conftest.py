import os

import pytest
import torch
from hypothesis import settings
from support import curved, gaussian, quick, served, shelf_problem

import coupledrom as cr

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# The tests run side by side, and so do the processes that they start.
torch.set_num_threads(1)
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (mark := item.get_closest_marker("slow_for")) and set(mark.args) & set(item.callspec.id.split("-")):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def trained():
    """A small nonlinear problem, its samples, reduction and surrogate. Tests must not change them."""
    problem = cr.Problem(curved, gaussian(6), [f"out{index}" for index in range(8)])
    samples = cr.sample(problem, 200)
    reduction = cr.reduce(samples, 3, 4)
    return problem, samples, reduction, quick(samples, reduction, steps=300)


@pytest.fixture(scope="session")
def shelf():
    """A kernel surrogate of `shelf_problem`. Tests must not change it."""
    return cr.learn(shelf_problem(), budget=60, network="kernel", progress=False).surrogate


@pytest.fixture(scope="session")
def shelf_url(shelf, tmp_path_factory):
    """That of a server of it."""
    shelf.save(path := tmp_path_factory.mktemp("served") / "<i>shelf.safetensors")
    with served(path) as (url, _):
        yield url

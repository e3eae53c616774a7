"""What editors and type checkers see is what Python gives, and released names stay."""

import ast
import graphlib
import importlib
import re
import runpy

from support import ROOT, python

import coupledrom as cr

RELEASED = {
    "": """Bounds BoundsCallback Counts Estimate Gaussian Independent Model ODEModel ODESolver Prior Problem Reduction
        ReliabilityWarning Samples SolverModel Surrogate SurrogateData SurrogateModule TorchModel UMBridgeModel Uniform
        build_surrogate check_model fit infer information_gain load matern optimal_error place_sensors
        posterior_error_bound problems read_runs read_salib reduce reporting sample sobol_bounds sobol_indices
        subspace_stability""",
    ".analysis": """Gain Placement Posterior SobolBounds SobolIndices infer information_gain place_sensors
        posterior_error_bound sobol_bounds sobol_indices""",
    ".cli": "main",
    ".models": "Check Linearization Model ODEModel ODESolver SolverModel TorchModel Traits UMBridgeModel",
    ".priors": "Encoder Gaussian Independent Prior Uniform matern",
    ".problems": "burgers darcy darcy_mass_matrix diffusion",
    ".reduction": "Bounds OutputNorm Reduction Stability optimal_error reduce subspace_stability",
    ".reporting": """plot_modes plot_posterior plot_prediction plot_rank_bounds plot_sensors plot_sobol plot_spectra
        plot_stability plot_summary plot_training""",
    ".sampling": "ModelReport Problem Samples check_model sample",
    ".surrogate": "FactoredJacobian FitReport Surrogate load",
    ".training": "BoundsCallback SurrogateData SurrogateModule build_surrogate fit",
}


def test_released_names_are_still_exported():
    for folder, names in RELEASED.items():
        module = importlib.import_module(f"coupledrom{folder}")
        assert [name for name in names.split() if name not in module.__all__ or not hasattr(module, name)] == []


def test_the_static_exports_are_the_lazy_ones():
    tree = ast.parse((ROOT / "src/coupledrom/__init__.py").read_text("utf-8"))
    imports = next(node for node in tree.body if isinstance(node, ast.If)).body
    static = {alias.asname: node.module for node in imports for alias in node.names}
    assert sorted(static) == cr.__all__
    assert all(getattr(importlib.import_module(home), name) is getattr(cr, name) for name, home in static.items())


def test_mypy_sees_the_api(tmp_path):
    (tmp_path / "use.py").write_text(
        "import coupledrom as cr\n"
        "samples = cr.sample(cr.problems.diffusion())\n"
        "reveal_type(cr.reduce(samples, tol=0.1, input_goal=range(3)).bounds)\n"
        "cr.reduec\n"
    )
    # Other packages are skipped, since reading torch takes a minute. Their types count as Any.
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT / 'src'}\nno_site_packages = True\nignore_missing_imports = True\n"
        "implicit_reexport = False\nfollow_imports = silent\n"
    )
    said = python("-m", "mypy", "use.py", cwd=tmp_path, check=False).stdout
    assert re.search(r"use.py:3: note: .*Bounds", said)
    assert re.search(r'use.py:4: error: Module has no attribute "reduec"', said)


def test_importing_the_package_loads_nothing():
    assert "torch" not in python("-c", "import sys, coupledrom; print(*sys.modules)").stdout.split()


def test_no_modules_import_each_other_in_a_circle():
    source, imports = ROOT / "src", {}
    for path in source.rglob("[!_]*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        named = {f"{node.module}{end}" for node in nodes for end in ("", *(f".{one.name}" for one in node.names))}
        imports[".".join(path.relative_to(source).with_suffix("").parts)] = named
    assert "coupledrom.learning.rounds" in imports["coupledrom.learning.loop"]
    graphlib.TopologicalSorter(imports).prepare()


def test_every_planted_slip_still_has_its_place():
    for slip in runpy.run_path(str(ROOT / "scripts/plant_slips.py"))["SLIPS"]:
        assert (ROOT / "src/coupledrom" / slip.file).read_text("utf-8").count(slip.right) == 1, slip.name

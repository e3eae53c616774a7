"""Writes one small file of each stored format, for tests/test_formats.py.

Run it once when a format gets a new version, into a new folder. Never rewrite the fixtures of a release.
"""

import sys
from pathlib import Path
from unittest.mock import patch

import lightning
import torch
from safetensors.torch import save_file
from scipy import stats

import coupledrom as cr
from coupledrom.io.folder import Folder
from coupledrom.io.results import evidence_of, save_evidence
from coupledrom.surrogate.families import coordinate, decoding, operator
from coupledrom.surrogate.families.dense import GatedNetwork, PolynomialNetwork
from coupledrom.training.trainings import Trainings

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import SPAN, beam_prior, beams, decay, fixture_estimates, fixture_problem, smoothing, zeros


def mixed_mesh_surrogate():
    """Of t -> t times the number of each cell, on a quadrilateral, two triangles and a quadrilateral."""
    cells = [("quad", [[0, 1, 5, 4]]), ("triangle", [[1, 2, 6], [1, 6, 5]]), ("quad", [[2, 3, 7, 6]])]
    mesh = cr.Mesh([(x, y) for y in (0, 1) for x in range(4)], cells)
    samples = cr.sample(cr.Problem(lambda t: t * torch.arange(4), cr.Gaussian([0.0], 1.0), output_mesh=mesh), 12)
    return cr.build_surrogate(cr.SurrogateData(samples, cr.reduce(samples, 1, 1)), PolynomialNetwork(1, 1, 2, 1))


def write_parts(folder):
    """An operator between named parts, with its reduction, and the store and the surrogate of a `Field`."""
    prior = cr.Joint({**beam_prior().priors, "depth": stats.lognorm(0.1)}).gaussianized()
    samples = cr.sample(cr.Problem(beams, prior, output_mesh={"sag": cr.Mesh(SPAN)}), 12, derivatives=0)
    (reduction := cr.reduce(samples, 2, 2)).save(folder / "parts_reduction.safetensors")
    with patch.multiple(operator, WIDTHS=(4, 4), OPERATOR_WIDTHS=(4, 4)):
        fitted = Trainings(torch.float32, 0).fit(
            operator.Operator(large=False), cr.SurrogateData(samples, reduction), 20
        )
    fitted.surrogate.save(folder / "parts.safetensors")
    x, y = samples.input_parts.split(samples.x), fitted.surrogate.requires_grad_(False)(samples.x)
    expected = {f"x.{name}": one.clone() for name, one in x.items()} | {
        f"y.{name}": one.clone() for name, one in y.items()
    }

    problem = cr.Problem(cr.SolverModel(decay), cr.Uniform([0.5, 1.0], [1.5, 2.0]))
    curves = cr.sample(problem, 1, store=folder / "field_store")
    cr.fit(stored := cr.sample(problem, 12), cr.reduce(stored, 2, 2, "pca"), network="kernel").save(
        folder / "field.safetensors"
    )
    expected |= {
        "features": reduction.encode(x),
        "field.y": cr.load(folder / "field.safetensors").at(curves.x, [0.0, 0.5]),
    }
    save_file(expected, folder / "parts_expected.safetensors")


def write_decoders(folder):
    """Each reads an input field, and is moved: to a longer horizon, or to other points."""
    times, longer = (cr.Mesh(torch.arange(count).double()) for count in (12, 20))
    problem = cr.Problem(lambda x: x.cumsum(1).tanh(), cr.Gaussian(zeros(12), 1.0), input_mesh=times, output_mesh=times)
    samples, expected = cr.sample(problem, 10), {}
    meshes = {"recurrent": (longer, longer), "coordinate": (None, cr.Mesh([0.5, 7.25]))}
    with patch.multiple(coordinate, WIDTH=4, DEPTH=1), patch.multiple(decoding, WIDTHS=(4,), DEPTH=1):
        for name, own in meshes.items():
            moved = cr.fit(samples, cr.reduce(samples, 2, 2), network=name, steps=20, derivative_weight=0).on(*own)
            moved.save(folder / f"{name}.safetensors")
            expected[f"{name}.x"] = x = cr.Gaussian(zeros(*moved.input_shape), 1.0).sample(3)
            expected[f"{name}.y"] = moved(x).contiguous()
    save_file(expected, folder / "decoders_expected.safetensors")


def write_asked(folder):
    """A study with two fidelities, with one wave learnt, and of the next a run told, one skipped and four pending."""
    problem = fixture_problem()
    x = problem.prior.sample(10, 1)
    cheap = cr.Samples(x, 0.9 * problem.values(x), prior=problem.prior)
    learner = cr.Learner(problem.prior, folder / "asked", 12, 6, low_fidelity=cheap, network="kernel")
    for told in (6, 1):
        runs = learner.ask()
        learner.tell(runs.ids[:told], problem.values(runs.x[:told]))
    learner.skip(runs.ids[1])
    learner.study.surrogate.save(folder / "corrected.safetensors")
    expected = {"cheap.x": x, "cheap.y": cheap.y, "pending": runs.x[2:].clone(), "y": learner.study.surrogate(x)}
    save_file(expected, folder / "asked_expected.safetensors")


def write_estimates(folder):
    found = fixture_estimates(fixture_problem(), cr.load(folder / "kernel.safetensors"), folder / "estimates")
    save_file({"figures": found}, folder / "estimates_expected.safetensors")


def main(folder):
    folder.mkdir(parents=True)
    samples = cr.sample(fixture_problem(), 10, store=folder / "store")
    reduction = cr.reduce(samples, 2, 2, "coupled", output_norm=[1.0, 2.0, 3.0])
    reduction.save(folder / "reduction.safetensors")
    data = cr.SurrogateData(samples, reduction, steps_per_epoch=10)
    module = cr.SurrogateModule(cr.build_surrogate(data, PolynomialNetwork(2, 2, 4, 1)))
    trainer = lightning.Trainer(max_epochs=2, logger=False, enable_checkpointing=False, callbacks=[cr.BoundsCallback()])
    trainer.fit(module, datamodule=data)
    trainer.save_checkpoint(folder / "checkpoint.ckpt")
    surrogates = {"surrogate": module.surrogate.eval().calibrate(cr.sample(fixture_problem(), 9, 1))}
    held, stability = samples[reduction.holdout], cr.subspace_stability(samples, reduction)
    evidence = evidence_of(samples, held, module.surrogate(held.x).detach(), module.surrogate, reduction, stability)
    save_evidence(Folder(folder), evidence, samples, reduction)
    expected = {"x": samples.x, "y": samples.y, "features": reduction.encode(samples.x)}

    line = cr.sample(cr.Problem(smoothing, cr.Gaussian(zeros(24), 1.0)), 10)
    for name, network in (("gated", GatedNetwork(2, 2, 4, 1)), ("convolutional", "convolutional")):
        surrogates[name] = cr.fit(line, cr.reduce(line, 2, 2), network=network, steps=20, derivative_weight=0)
    mapped = cr.sample(cr.Problem(torch.sin, cr.Uniform(0.0, 1.0, gaussianize=True)), 10)
    layers = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1))
    surrogates["gaussianized"] = cr.fit(
        mapped, cr.reduce(mapped, 1, 1, output_transform="log"), network=layers, steps=20
    )
    for (name, surrogate), source in zip(surrogates.items(), (samples, line, line, mapped), strict=True):
        surrogate.save(folder / f"{name}.safetensors")
        expected |= {f"{name}.x": source.x.clone(), f"{name}.y": surrogate(source.x).detach()}

    coarse, fine = (cr.Mesh.grid(torch.linspace(0, 1, n), torch.linspace(0, 1, 6)) for n in (7, 9))
    grid = cr.sample(cr.Problem(smoothing, cr.Gaussian(zeros(7, 6), 1.0), input_mesh=coarse, output_mesh=coarse), 10)
    (probed := cr.reduce(grid, 2, 2, strategy="probes")).save(folder / "probed.safetensors")
    with patch.multiple(operator, WIDTHS=(4, 4), OPERATOR_WIDTHS=(4, 4)):
        families = operator.Operator(0.3, large=False), operator.Operator(large=True)
        usual, large = (
            Trainings(torch.float32, 0).fit(one, cr.SurrogateData(grid, probed), 20).surrogate.requires_grad_(False)
            for one in families
        )
    moved = usual.on(None, fine)
    large.save(folder / "large.safetensors")
    expected["large.y"] = large(grid.x)
    moved.save(folder / "operator.safetensors")
    expected |= {"operator.x": grid.x, "operator.y": moved(grid.x), "probed.gradients": probed.field_probes.gradients}

    # The least budget with an audit. The study in write_asked is of the smaller kind.
    study = cr.learn(fixture_problem(), budget=100, product_cost=0.2, store=folder / "study", network="kernel")
    study.surrogate.save(folder / "kernel.safetensors")
    expected |= {"study.x": study.samples.x, "study.y": study.samples.y, "kernel.y": study.surrogate(samples.x)}

    x = fixture_problem().prior.sample(40)
    stored = cr.Samples(x, torch.where(x[:, :1] > 1.5, torch.nan, x.sin()), skip_failed=True)
    cr.learn(stored, network="kernel").surrogate.save(folder / "untidy.safetensors")
    mixed_mesh_surrogate().save(folder / "mixed.safetensors")
    write_parts(folder)
    write_decoders(folder)
    write_asked(folder)
    write_estimates(folder)
    save_file(expected, folder / "expected.safetensors")
    for lock in folder.rglob(".lock"):
        lock.unlink()


if __name__ == "__main__":
    torch.manual_seed(0)
    main(Path(sys.argv[1]))

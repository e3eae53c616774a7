"""Draws the README's figure."""

from pathlib import Path

import torch
from paper.figures import figure

import coupledrom as cr
from coupledrom import reporting

RANKS = (2, 5, 10, 20, 40)

problem = cr.problems.diffusion()
samples = cr.sample(problem, 256)
reduction = cr.reduce(samples, 20, 20)
surrogate = cr.fit(samples, reduction)
x = problem.prior.sample(1, seed=2)

with figure(Path(__file__).parents[1] / "docs/overview.png", 1, 3, (3.9, 2.9)) as (modes, errors, prediction):
    reporting.plot_modes(reduction, "input", 3, ax=modes).set_xlabel("The input patterns that matter")
    for method, label in (("auto", "coupledrom"), ("pca", "PCA")):
        reductions = [cr.reduce(samples, rank, rank, method) for rank in RANKS]
        true = torch.tensor([cr.optimal_error(problem, one).value / one.bounds.variance for one in reductions]).sqrt()
        (line,) = errors.plot(RANKS, true, "o", label=f"{label}: measured")
        errors.plot(
            RANKS, [one.bounds.relative("sharp") for one in reductions], color=line.get_color(), label="its bound"
        )
    reporting.canvas.prepared(errors, "What a rank loses", "relative error of G*")
    reporting.canvas.log_scale(errors)
    errors.legend(frameon=False, fontsize=8, loc="center right")
    reporting.plot_prediction(problem.evaluate(x)[0], surrogate(x)[0], ax=prediction)
    prediction.set_xlabel("A fresh input, at rank 20")

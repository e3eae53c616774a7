"""SMT's kriging, with one fidelity or two. The correlation is the one with the higher likelihood."""

import numpy as np
import torch
from smt.applications import MFK
from smt.surrogate_models import KRG

CORRELATIONS = ("squar_exp", "matern52")
# With more inputs than this, the models see their principal components.
MOST_INPUTS = 20


def kriged(x, y, components, seed):
    """The predictor for flat inputs `x` and outputs `y`, with a model for each of their leading `components`."""
    centre, mean = x.mean(0), y.mean(0)
    axes = torch.eye(x.shape[1], dtype=x.dtype)
    if x.shape[1] > MOST_INPUTS:
        axes = torch.linalg.svd(x - centre, full_matrices=False).Vh[: min(MOST_INPUTS, len(x) // 2)].T
    basis = torch.linalg.svd(y - mean, full_matrices=False).Vh[: min(components, len(x) - 1)]

    def trained(column, correlation):
        model = KRG(corr=correlation, n_start=3, seed=seed, print_global=False)
        model.set_training_values(((x - centre) @ axes).numpy(), column.numpy())
        model.train()
        return model

    models = [
        max((trained(column, one) for one in CORRELATIONS), key=lambda model: model.optimal_rlf_value)
        for column in ((y - mean) @ basis.T).T
    ]

    def predict(at):
        inputs = ((at - centre) @ axes).numpy()
        return mean + torch.tensor(np.hstack([model.predict_values(inputs) for model in models])) @ basis

    return predict


def co_kriged(low, high, seed):
    """The predictor of MFK for one output, from the pairs (x, y) of each fidelity."""
    model = MFK(theta0=[1.0] * low[0].shape[1], seed=seed, print_global=False)
    model.set_training_values(*(one.numpy() for one in low), name=0)
    model.set_training_values(*(one.numpy() for one in high))
    model.train()
    return lambda x: torch.tensor(model.predict_values(x.numpy()))

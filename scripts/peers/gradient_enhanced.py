"""SMT's gradient-enhanced kriging (GEKPLS) and network (GENN), as baselines for a few outputs.

Both see standardised data. Each tries a few settings on a sixth of the runs, and the best is trained again on all.
"""

import numpy as np
import torch
from smt.surrogate_models import GEKPLS, GENN

# Kriging costs the cube of its rows at every step, so its lengths are searched on this many.
SEARCH_ROWS = 200


def with_data(model, x, y, jacobians):
    model.set_training_values(x, y)
    for column in range(x.shape[1]):
        model.set_training_derivatives(x, jacobians[:, :, column], column)
    model.train()
    return model


def gekpls(x, y, jacobians, seed, components, correlation):
    limits, models = np.stack([x.min(0) - 1, x.max(0) + 1], 1), []
    settings = {"n_comp": min(components, x.shape[1]), "corr": correlation, "xlimits": limits, "delta_x": 1e-2}
    settings |= {"nugget": 1e-11, "seed": seed, "print_global": False}
    for output in range(y.shape[1]):
        data = x, y[:, output, None], jacobians[:, output, None]
        searched = with_data(GEKPLS(n_start=2, **settings), *(part[:SEARCH_ROWS] for part in data))
        if len(x) > SEARCH_ROWS:
            searched = with_data(GEKPLS(theta0=searched.optimal_theta, hyper_opt="NoOp", **settings), *data)
        models.append(searched)
    return lambda new: np.hstack([np.vstack([one.predict_values(part) for part in chunks(new)]) for one in models])


def genn(x, y, jacobians, seed, width, penalty):
    model = GENN(hidden_layer_sizes=[width] * 2, lambd=penalty, alpha=0.01, seed=seed, print_global=False)
    model.options["num_iterations"] = min(4000, 40_000 // x.shape[1])
    return with_data(model, x, y, jacobians).predict_values


def chunks(rows):
    return np.array_split(rows, 1 + len(rows) // 250)


SETTINGS = {gekpls: [(3, "squar_exp"), (8, "squar_exp"), (3, "abs_exp")], genn: [(16, 0.0), (32, 0.01)]}


def train_smt(method, x, y, jacobians, seed):
    """The predictor for flat inputs `x`, outputs `y` and their `jacobians`."""
    centre, spread, mean, size = x.mean(0), x.std(0), y.mean(0), y.std(0).square().mean().sqrt()
    data = [part.numpy() for part in ((x - centre) / spread, (y - mean) / size, jacobians * spread / size)]
    held = len(x) // 6

    def error(settings):
        model = method(*(part[held:] for part in data), seed, *settings)
        return np.nan_to_num(np.square(model(data[0][:held]) - data[1][:held]).sum(), nan=np.inf)

    model = method(*data, seed, *min(SETTINGS[method], key=error))
    return lambda new: torch.from_numpy(model(((new - centre) / spread).numpy())) * size + mean

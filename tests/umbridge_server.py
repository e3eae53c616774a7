"""A UM-Bridge server of y = sin(M x) on loopback, with the input and the output each in two vectors."""

import functools
import json
import sys
import time

import numpy as np
import umbridge
from aiohttp import web

INPUTS, OUTPUTS = (slice(0, 1), slice(1, 4)), (slice(0, 2), slice(2, 4))


class Sine(umbridge.Model):
    def __init__(self, name, matrix):
        super().__init__(name)
        self.matrix = matrix

    def get_input_sizes(self, config):
        return [1, 3]

    def get_output_sizes(self, config):
        return [2, 2]

    def __call__(self, parameters, config):
        time.sleep(config.get("sleep", 0))
        time.sleep(5 * (parameters[0][0] == config.get("slow at")))
        if "fault" in config and parameters[0][0] > 0.5:
            if config["fault"] == "error":
                raise ArithmeticError("The solver diverged.")
            return [[float("nan"), 0.0], [float("-inf"), 0.0]]
        return [np.sin(self.matrix @ np.concatenate(parameters))[part].tolist() for part in OUTPUTS]

    def block(self, out, into, parameters):
        return (np.cos(self.matrix @ np.concatenate(parameters))[:, None] * self.matrix)[OUTPUTS[out], INPUTS[into]]

    def gradient(self, out, into, parameters, weights, config):
        assert any(weights), "A block of zeros is not worth a request."
        return (weights @ self.block(out, into, parameters)).tolist()

    def apply_jacobian(self, out, into, parameters, direction, config):
        return (self.block(out, into, parameters) @ direction).tolist()

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return self.name in ("both", "gradient")

    def supports_apply_jacobian(self):
        return self.name in ("both", "action")


if __name__ == "__main__":
    # serve_models has no host argument, and would listen on every interface.
    web.run_app = functools.partial(web.run_app, host="127.0.0.1", print=None)
    matrix = np.array(json.loads(sys.argv[2]))
    umbridge.serve_models([Sine(name, matrix) for name in ("both", "gradient", "action", "values")], int(sys.argv[1]))

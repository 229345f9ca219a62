"""A server from the real `umbridge` package, on loopback: python bridge_server.py PORT."""

import functools
import sys
import threading
import time

import numpy as np
import umbridge
from aiohttp import web

T = np.linspace(0, 3, 6)


def decay(a, k, offset):
    return a * np.exp(-k * T) + offset


def slopes(a, k, offset):
    return np.column_stack([np.exp(-k * T), -a * T * np.exp(-k * T), np.ones(6)])


class Decay(umbridge.Model):
    """Inputs [a] and [k, offset]. Outputs: the first two times, and the last four. `config` can make it misbehave."""

    INPUTS, OUTPUTS = (slice(0, 1), slice(1, 3)), (slice(0, 2), slice(2, 6))

    def __init__(self, name, *supports):
        super().__init__(name)
        self.supports = supports

    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [2, 4]

    def __call__(self, parameters, config):
        y = decay(*parameters[0], *parameters[1]) * config.get("scale", 1)
        if parameters[0][0] > config.get("above", np.inf):
            if config["fault"] == "raise":
                raise RuntimeError("the mesh is tangled")
            if config["fault"] == "hang":
                time.sleep(3)
            else:
                y[3] = float(config["fault"])
        return [y[part].tolist() for part in self.OUTPUTS]

    def block(self, out_wrt, in_wrt, parameters, config):
        whole = slopes(*parameters[0], *parameters[1]) * config.get("slope_factor", 1)
        return whole[self.OUTPUTS[out_wrt], self.INPUTS[in_wrt]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return (sens @ self.block(out_wrt, in_wrt, parameters, config)).tolist()

    def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
        return (self.block(out_wrt, in_wrt, parameters, config) @ vec).tolist()

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return "gradient" in self.supports

    def supports_apply_jacobian(self):
        return "jacobian" in self.supports


class Scalar(umbridge.Model):
    """One number from two: a log density, or how many calls are under way."""

    running = 0
    lock = threading.Lock()

    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [1]

    def __call__(self, parameters, config):
        if self.name == "density":
            return [[-sum(x**4 for x in parameters[0])]]
        with self.lock:
            self.running += 1
        time.sleep(0.15)
        with self.lock:
            self.running -= 1
            return [[self.running + 1]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return [-4 * x**3 * sens[0] for x in parameters[0]]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return self.name == "density"


if __name__ == "__main__":
    web.run_app = functools.partial(web.run_app, host="127.0.0.1")
    decays = [
        Decay("plain"),
        Decay("rows", "gradient"),
        Decay("columns", "jacobian"),
        Decay("both", "gradient", "jacobian"),
    ]
    umbridge.serve_models([*decays, Scalar("density"), Scalar("crowd")], int(sys.argv[1]), max_workers=8)

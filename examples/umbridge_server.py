"""A UM-Bridge server for umbridge_fit.py: the deflection along a cantilever of unknown stiffness, under a load.

python examples/umbridge_server.py [PORT]      # needs: pip install umbridge
"""

import functools
import sys

import umbridge
from aiohttp import web

POSITIONS = [0.25, 0.5, 0.75, 1.0]


class Beam(umbridge.Model):
    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [len(POSITIONS)]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        stiffness, load = parameters[0]
        return [[load * x**2 * (3 - x) / (6 * stiffness) for x in POSITIONS]]


web.run_app = functools.partial(web.run_app, host="127.0.0.1")  # serve_models would listen on every interface
umbridge.serve_models([Beam("beam")], int(sys.argv[1]) if sys.argv[1:] else 4242)

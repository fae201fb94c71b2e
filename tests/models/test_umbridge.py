import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import uqlearn as uq
from tests.models.helpers import points

pytest.importorskip("umbridge")

SERVER = """
import os, socket, time
import umbridge
from aiohttp import web

class Plane(umbridge.Model):
    def get_input_sizes(self, config): return [2, 1]
    def get_output_sizes(self, config): return [1] * config.get("outputs", 1)
    def supports_evaluate(self): return True
    def supports_gradient(self): return self.name == "adjoint"

    def __call__(self, vectors, config):
        (a, b), (c,) = vectors
        if a == 100: raise ArithmeticError
        if a == 200: time.sleep(600)
        if a == 300: os._exit(1)
        return [[a + 2 * b + 2 * c], [a]][: config.get("outputs", 1)]

    def gradient(self, output, index, vectors, direction, config):
        return [direction[0] * slope for slope in [[1, 2], [2]][index]]

# serve_models listens on every interface, so it is handed a loopback socket instead.
run_app, loopback = web.run_app, socket.create_server(("127.0.0.1", 0))
print(loopback.getsockname()[1], flush=True)
web.run_app = lambda app, port: run_app(app, sock=loopback, print=None)
umbridge.serve_models([Plane("forward"), Plane("adjoint")], max_workers=4)
"""


@contextmanager
def serving():
    server = subprocess.Popen(
        [sys.executable, "-c", SERVER], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    try:
        port = int(server.stdout.readline())
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("no_proxy", "127.0.0.1")
            yield f"http://127.0.0.1:{port}"
    finally:
        server.kill()
        server.communicate()


@pytest.fixture(scope="module")
def url():
    with serving() as address:
        yield address


def test_vectors_are_filled_in_order_and_the_config_keys_the_store(url, tmp_path):
    X, options = points(5, 3), {"store": tmp_path / "runs.sqlite", "n_jobs": 2}
    y = X[:, 0] + 2 * X[:, 1] + 2 * X[:, 2]
    for n_calls in (5, 0):
        model = uq.UMBridgeModel(url, "forward", **options)
        assert np.array_equal(model(X), y)
        assert model.n_calls == n_calls
    both = uq.UMBridgeModel(url, "forward", config={"outputs": 2}, **options)
    assert np.array_equal(both(X), np.column_stack([y, X[:, 0]]))


def test_a_served_gradient_is_used(url):
    model = uq.UMBridgeModel(url, "adjoint")
    assert model.run_gradient(points(1, 3), ["a", "b", "c"], named=True).tolist() == [[[1, 2, 2]]]
    assert uq.UMBridgeModel(url, "forward").gradient is None


def test_an_error_and_a_hang_on_the_server_fail_their_own_runs(url):
    with pytest.raises(uq.ModelError, match=r"(?s)500 Internal.*timed out") as caught:
        uq.UMBridgeModel(url, "forward", timeout=2)([[100, 0, 0], [200, 0, 0], [1, 0, 0]])
    assert caught.value.y.tolist() == [1]


def test_wrong_names_and_sizes_are_refused(url):
    with pytest.raises(ValueError, match=r"\['forward', 'adjoint'\]"):
        uq.UMBridgeModel(url)
    with pytest.raises(ValueError, match="takes 3 inputs"):
        uq.Problem(uq.UMBridgeModel(url, "forward"), uq.Inputs.standard_normal(2))
    with pytest.raises(ValueError, match="url"):
        uq.UMBridgeModel("localhost:4242")


def test_a_dead_server_stops_the_study_and_stores_no_failure(tmp_path):
    with serving() as url:
        model = uq.UMBridgeModel(url, "forward", store=tmp_path / "runs.sqlite")
        with pytest.raises(uq.ModelError, match="No UM-Bridge server answers"):
            model([[1, 0, 0], [300, 0, 0], [2, 0, 0]])
    assert model.runs().y.tolist() == [1]

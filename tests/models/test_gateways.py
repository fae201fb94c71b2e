"""UM-Bridge servers as they are deployed: behind gateways, one request at a time, under a common name."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import uqlearn as uq

pytest.importorskip("umbridge")
ABOUT = {
    "protocolVersion": 1.0,
    "models": ["forward"],
    "support": {"Evaluate": True},
    "inputSizes": [1],
    "outputSizes": [1],
}


@pytest.fixture
def serve(monkeypatch):
    """Start loopback servers. `evaluate` returns an output, or a status with its body."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    servers = []

    def start(evaluate):
        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                asked = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
                answer = evaluate(asked["input"][0][0]) if self.path == "/Evaluate" else (200, ABOUT)
                status, body = answer if isinstance(answer, tuple) else (200, {"output": [[answer]]})
                self.send_response(status)
                self.end_headers()
                self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

            do_GET = do_POST

            def log_message(self, *args):
                pass

        servers.append(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=servers[-1].serve_forever, args=(0.01,), daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize(
    "refusal",
    [(502, "Bad Gateway"), (200, "<html>Sign in</html>"), (400, {"error": {"type": "ModelNotFound"}})],
)
def test_an_outage_stops_the_study_after_the_batch_and_is_not_stored(refusal, serve, tmp_path):
    model = uq.UMBridgeModel(serve(lambda x: refusal if x == 2 else x), store=tmp_path / "runs")
    with pytest.raises(uq.ModelError, match="does not serve"):
        model([[1], [2], [3]])
    assert model.runs().y.tolist() == [1, 3]


@pytest.mark.parametrize(
    "word", ["nan", "-nan", "NaN", "-inf", "Infinity", "null", "None", '"NaN"', "np.float64(nan)"]
)
def test_a_value_that_is_not_finite_is_a_crashed_run(word, serve):
    model = uq.UMBridgeModel(serve(lambda x: (200, f'{{"output": [[{word}]] }}') if x == 2 else x))
    assert model.run_points(np.array([[1.0], [2], [3]]), ["x"], True).crashed.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((400, {"error": {"type": "InvalidInput", "message": "Expected 2 but got 1."}}), "as invalid"),
        ((400, "Bad Request"), "as invalid"),
        ((500, {"error": {"type": "RunError", "message": "No licenses available"}}), "any point"),
    ],
)
def test_a_fault_of_the_set_up_at_the_server_blames_no_point(answer, message, serve, tmp_path):
    model = uq.UMBridgeModel(serve(lambda x: answer if x == 2 else x), store=tmp_path / "runs")
    with pytest.raises(uq.SetupError, match=message):
        model([[1], [2]])
    assert model.runs().x1.tolist() == [1]


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_time_in_a_serial_servers_queue_is_no_runs_own(n_jobs, serve, tmp_path):
    lock = threading.Lock()

    def evaluate(x):
        with lock:
            time.sleep(2.5 * (x == 0))
            return x

    model = uq.UMBridgeModel(serve(evaluate), timeout=1, n_jobs=n_jobs, store=tmp_path / "runs")
    with pytest.raises(uq.ModelError, match="1 of 6"):
        model(np.arange(6.0)[:, np.newaxis])


def test_one_run_tells_a_moved_server_from_another_model(serve, tmp_path):
    X, calls = [[0], [1], [2]], []
    for factor in (1, 1, 10):
        model = uq.UMBridgeModel(serve(lambda x, factor=factor: factor * x), store=tmp_path / "runs")
        assert model(X).tolist() == sorted(model.runs().y) == [0, factor, 2 * factor]
        calls.append(model.n_calls)
    assert calls == [3, 1, 3]

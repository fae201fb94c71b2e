"""A model behind a UM-Bridge server."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from uqlearn._support.labels import Names, is_text
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import SetupError
from uqlearn.models._model import Model
from uqlearn.models._runs import Outage, RunFailure, TurnedAway
from uqlearn.models._server_queue import queue_at
from uqlearn.models.commands._outages import KNOWN_SIGNS
from uqlearn.models.store._identity import ADDRESS, digest, with_parts

# A gateway's answers for a server that is down, busy or barred, and the protocol's for a wrong request.
_OUTAGE_CODES = {401, 403, 404, 407, 408, 429, 502, 503, 504}
_OUTAGE_TYPES = {"ModelNotFound", "UnsupportedFeature"}
# JSON has no word for these, so each server writes them as its language does: umbridge's own as Python's.
_NOT_FINITE = re.compile(
    r"(?<=[\[,])\s*[-+]?(?:np\.float\d+\()?[-+]?(?:nan|inf(?:inity)?|none|null|na)\)?\s*(?=[,\]])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Endpoint:
    """A served model as a function of one flat point."""

    client: Any
    config: dict[str, Any]
    input_sizes: Sequence[int]
    output_sizes: Sequence[int]
    timeout: float | None = None

    def __call__(self, x: FloatArray, /, **seed: int) -> FloatArray:
        vectors = self._request("Evaluate", input=self._vectors(x), config=self.config | seed)
        return np.concatenate([np.array(vector, dtype=float) for vector in vectors])

    def gradient(self, x: FloatArray) -> FloatArray:
        """Return the (m, d) Jacobian; the protocol gives one row for one input vector at a time."""
        vectors, rows = self._vectors(x), []
        for output, size in enumerate(self.output_sizes):
            for direction in np.eye(size).tolist():
                parts = [
                    self._request("Gradient", outWrt=output, inWrt=index, input=vectors, sens=direction)
                    for index in range(len(vectors))
                ]
                rows.append(np.concatenate(parts))
        return np.array(rows)

    def _vectors(self, x: FloatArray) -> list[list[float]]:
        return [part.tolist() for part in np.split(x, np.cumsum(self.input_sizes)[:-1])]

    def _request(self, action: str, **fields: Any) -> Any:
        post = partial(self._post, action, {"name": self.client.name, "config": self.config, **fields})
        return post() if self.timeout is None else queue_at(self.client.url).within(self.timeout, post)

    def _post(self, action: str, message: dict[str, Any]) -> Any:
        """Post it ourselves: umbridge's client hides the status, which tells an outage from a crash."""
        import requests

        url = self.client.url
        try:
            response = requests.post(f"{url}/{action}", json=message)
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError) as error:
            # Counted as crashes, the runs that a dead server refuses would bias the result.
            raise _unreachable(url, error) from error
        try:
            answer = dict(json.loads(_NOT_FINITE.sub("NaN", response.text)))
        except (TypeError, ValueError):
            answer = {}
        if response.ok and "output" in answer:
            return answer["output"]
        problem = answer.get("error")
        kind, said = (
            problem.get("type") if isinstance(problem, dict) else None,
            f"{response.text.strip()!r:.200}",
        )
        # A page that comes with a success is a proxy's or a login's, since a model would send its outputs.
        if response.status_code in _OUTAGE_CODES or kind in _OUTAGE_TYPES or (response.ok and not problem):
            raise TurnedAway(
                f"The UM-Bridge server at {url} does not serve {message['name']!r} now: it answered "
                f"{response.status_code}, {said}. No run is blamed or stored; start again when it is back."
            )
        if kind == "InvalidInput" or (response.status_code == 400 and kind is None):
            raise SetupError(
                f"The UM-Bridge server at {url} refuses the request for {message['name']!r} as invalid: "
                f"{said}. No run is blamed or stored. Check config, and whether the server has changed."
            )
        reason = problem.get("message") if isinstance(problem, dict) else problem or response.text
        if any(KNOWN_SIGNS.search(line[:1000]) for line in str(reason).splitlines()):
            raise Outage(
                f"The model at {url} cannot run at any point, it seems: it answered {said}. No run is blamed "
                "or stored, so mend that and start again."
            )
        raise RunFailure(f"the server answered {said}")


class UMBridgeModel(Model):
    """A model served over the UM-Bridge protocol; needs ``pip install ".[umbridge]"``.

    The inputs, in their order, fill the served model's input vectors one after another, and its output
    vectors are joined likewise. Its gradient is used if it has one.

    Parameters
    ----------
    url : str
        The server, such as ``"http://localhost:4242"``.
    name : str, optional
        Which of its models; needed only when it serves several.
    config : dict, optional
        Passed with every request, and part of the key of a stored run.
    inputs : list of str, optional
        As for `Model`.
    seed : str, optional
        The entry of `config` that gets each run's seed, for a model with randomness of its own.
    n_jobs : int, optional
        The number of requests under way at once.
    store, version, timeout, retries, progress
        As for `Model`.

    References
    ----------
    Seelinger et al. (2023), UM-Bridge: Uncertainty quantification and modeling bridge, Journal of Open
    Source Software 8(83).

    Examples
    --------
    >>> model = UMBridgeModel("http://localhost:4242", "forward", config={"level": 2})  # doctest: +SKIP
    >>> model([[0.5, 1.0]])  # doctest: +SKIP
    """

    _waits = _times_itself = True
    func: Endpoint

    def __init__(
        self,
        url: str,
        name: str | None = None,
        *,
        config: Mapping[str, Any] | None = None,
        inputs: Sequence[str] | None = None,
        seed: str | None = None,
        n_jobs: int | None = None,
        store: str | os.PathLike[str] | None = None,
        version: str = "",
        timeout: float | None = None,
        retries: int = 0,
        progress: bool | str = "auto",
    ) -> None:
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise ValueError(f"url must be an address such as 'http://localhost:4242', got {url!r}.")
        try:
            self.config = json.loads(json.dumps(dict(config or {})))
        except (TypeError, ValueError) as error:
            raise TypeError(f"config must be a dict of JSON values, got {config!r:.200}.") from error
        self.url = url.rstrip("/")
        endpoint = _connect(self.url, name, self.config)
        endpoint = replace(endpoint, timeout=timeout)
        super().__init__(
            endpoint,
            vectorized=False,
            by_name=False,
            inputs=inputs,
            seed=seed,
            gradient=endpoint.gradient if endpoint.client.supports_gradient() and seed is None else None,
            n_jobs=n_jobs,
            store=store,
            name=endpoint.client.name,
            version=version,
            timeout=timeout,
            retries=retries,
            progress=progress,
        )

    def check_names(self, names: Sequence[str], named: bool) -> None:
        if text := [name for name, labels in Names(names).labels.items() if is_text(labels)]:
            raise ValueError(f"UM-Bridge sends numbers only, and the labels of {text} are text. Number them.")
        sizes = self.func.input_sizes
        if len(names := [name for name in names if name != self.seed]) != sum(sizes):
            raise ValueError(
                f"{self!r} takes {sum(sizes)} inputs, in vectors of {sizes}, but got {len(names)}."
            )

    def _definition(self) -> str:
        # Not the address: a cluster serves the same model from another node every day. One run tells.
        return digest(self.config, self.func.input_sizes, self.func.output_sizes)

    def _source(self, func: Any) -> str:
        return with_parts("unknown:", {ADDRESS: digest(self.url)[:12]})


def _connect(url: str, name: str | None, config: dict[str, Any]) -> Endpoint:
    try:
        import umbridge
    except ImportError as error:
        raise ImportError("UMBridgeModel needs the umbridge package: pip install umbridge") from error
    try:
        served = umbridge.supported_models(url)
        if name is None and len(served) == 1:
            name = served[0]
        if name not in served:
            raise ValueError(f"name must be one of the models that {url} serves, {served}; got {name!r}.")
        client = umbridge.HTTPModel(url, name)
        if not client.supports_evaluate():
            raise ValueError(f"The model {name!r} at {url} does not support evaluation.")
        return Endpoint(client, config, client.get_input_sizes(config), client.get_output_sizes(config))
    except (OSError, KeyError) as error:
        raise _unreachable(url, error) from error


def _unreachable(url: str, error: Exception) -> Outage:
    return Outage(f"No UM-Bridge server answers at {url}: check that it is running. ({error!r:.300})")

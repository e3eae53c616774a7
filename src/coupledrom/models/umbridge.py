"""A simulator behind a UM-Bridge server as a model."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from coupledrom._arrays import as_positive
from coupledrom.models.solver import SolverModel


class RemoteModelError(ValueError):
    """A UM-Bridge server could not be reached, did not answer in time, or reported an error."""


class UMBridgeModel(SolverModel):
    """A model on a UM-Bridge server. It uses the gradient and the Jacobian action where they are offered.

    Several input or output vectors are joined, in order, into one.

    Args:
        url: The server, such as "http://localhost:4242".
        name: The model's name there.
        config: Passed with every request.
        timeout: The seconds to wait for one answer.
    """

    def __init__(
        self, url: str, name: str = "forward", config: dict[str, Any] | None = None, timeout: float = 600.0
    ) -> None:
        self._client = client = _Client(url.rstrip("/"), name, config or {}, as_positive(timeout, "timeout"))
        super().__init__(
            client.solve,
            tangent=client.tangent if client.remote.supports_apply_jacobian() else None,
            adjoint=client.adjoint if client.remote.supports_gradient() else None,
        )

    def definition(self) -> Any:
        # The address is left out, since a restarted server often has a new one.
        return self._client.name, self._client.config


class _Client:
    def __init__(self, url: str, name: str, config: dict[str, Any], timeout: float) -> None:
        try:
            import umbridge
        except ImportError as error:
            raise ValueError("UM-Bridge models need the umbridge package: pip install umbridge") from error
        self.url, self.name, self.config, self.timeout = url, name, config, timeout
        self.remote = self._ask("connect", umbridge.HTTPModel, url, name)
        if not self.remote.supports_evaluate():
            raise RemoteModelError(f"The model {name!r} at {url} does not offer Evaluate, which is needed.")
        self.input_sizes = self._ask("InputSizes", self.remote.get_input_sizes, config)
        self.output_sizes = self._ask("OutputSizes", self.remote.get_output_sizes, config)

    def solve(self, x: np.ndarray) -> np.ndarray:
        blocks = self._ask("Evaluate", self.remote, self._inputs(x), self.config)
        # JSON has no NaN, so servers send null for it.
        return np.concatenate([np.array(block, dtype=float) for block in blocks])

    def tangent(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        point, directions = self._inputs(x), self._inputs(u)

        def block(out: int, into: int) -> list[float]:
            arguments = (out, into, point, directions[into], self.config)
            return self._ask("ApplyJacobian", self.remote.apply_jacobian, *arguments)

        return _assemble(block, len(self.output_sizes), len(self.input_sizes))

    def adjoint(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        point, weights = self._inputs(x), _split(v, self.output_sizes)

        def block(into: int, out: int) -> list[float]:
            return self._ask("Gradient", self.remote.gradient, out, into, point, weights[out], self.config)

        return _assemble(block, len(self.input_sizes), len(self.output_sizes))

    def _inputs(self, x: np.ndarray) -> list[list[float]]:
        if x.size != sum(self.input_sizes):
            raise ValueError(f"The prior has {x.size} inputs, but {self.name!r} takes {self.input_sizes}.")
        return _split(x, self.input_sizes)

    def _ask(self, request: str, function: Callable[..., Any], *arguments: Any) -> Any:
        # The umbridge client has no time-out. A daemon thread gives it one, and never blocks the exit.
        answer: Future[Any] = Future()

        def call() -> None:
            try:
                answer.set_result(function(*arguments))
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=call, daemon=True).start()
        where = f"The UM-Bridge model {self.name!r} at {self.url}"
        try:
            return answer.result(self.timeout)
        except TimeoutError:
            message = f"{where} did not answer '{request}' in {self.timeout:g} s. Raise timeout if it is slow."
            raise RemoteModelError(message) from None
        except Exception as error:
            message = f"{where} failed at '{request}': {error}. Check that the server runs, and read its log."
            raise RemoteModelError(message) from error


def _split(vector: np.ndarray, sizes: list[int]) -> list[list[float]]:
    return [block.tolist() for block in np.split(vector.ravel(), np.cumsum(sizes)[:-1])]


def _assemble(block: Callable[[int, int], list[float]], results: int, terms: int) -> np.ndarray:
    rows = [np.array([block(result, term) for term in range(terms)], dtype=float) for result in range(results)]
    return np.concatenate([row.sum(0) for row in rows])

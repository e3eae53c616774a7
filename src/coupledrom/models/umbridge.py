"""A simulator behind a UM-Bridge server as a model."""

import json
import re
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_positive
from coupledrom._waiting import first_done, result_of
from coupledrom.models.failures import Unavailable
from coupledrom.models.solver import SolverModel

# The requests that each server has not answered yet, and whether each has been given up. All models share them.
_UNANSWERED = defaultdict[str, dict[Future, bool]](dict)
# A request waits behind earlier ones for at most this many time-outs.
PATIENCE = 10


class RemoteModelError(ValueError):
    """A UM-Bridge server could not be reached, did not answer in time, or reported an error."""


class _Unreachable(RemoteModelError, Unavailable):
    """No run is to blame for it."""


class UMBridgeModel(SolverModel):
    """A model on a UM-Bridge server. It uses the gradient and the Jacobian action where they are offered.

    Several input or output vectors are joined, in order, into one. The parts of a `Joint` fill them in their order,
    with a `Choice` as its index. A run that gets NaN, an error or no answer in time has failed, and the others go on.

    Args:
        url: The server, such as "http://localhost:4242".
        name: The model's name there.
        config: Passed with every request.
        timeout: The seconds to wait for one answer, not counting the wait behind earlier requests.
        difference_step: As for `SolverModel`.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        config: dict[str, Any] | None = None,
        timeout: float = 600.0,
        *,
        difference_step: ArrayLike | None = None,
    ) -> None:
        self._client = client = _Client(url.rstrip("/"), name, config or {}, as_positive(timeout, "timeout"))
        super().__init__(
            client.solve,
            tangent=client.tangent if client.remote.supports_apply_jacobian() else None,
            adjoint=client.adjoint if client.remote.supports_gradient() else None,
            difference_step=difference_step,
        )

    def _point(self, point: Tensor) -> Any:
        x = point.detach().cpu().numpy()
        return x if self._parts is None else self._parts.compact(x)

    def _direction(self, u: np.ndarray) -> Any:
        return u if self._parts is None else self._parts.compact(u * ~self._parts.discrete.numpy())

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
            if not any(directions[into]):
                return [0.0] * self.output_sizes[out]
            arguments = (out, into, point, directions[into], self.config)
            return self._ask("ApplyJacobian", self.remote.apply_jacobian, *arguments)

        return _assemble(block, len(self.output_sizes), len(self.input_sizes))

    def adjoint(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        point, weights = self._inputs(x), _split(v, self.output_sizes)

        def block(into: int, out: int) -> list[float]:
            if not any(weights[out]):
                return [0.0] * self.input_sizes[into]
            return self._ask("Gradient", self.remote.gradient, out, into, point, weights[out], self.config)

        return _assemble(block, len(self.input_sizes), len(self.output_sizes))

    def _inputs(self, x: np.ndarray) -> list[list[float]]:
        if x.size != sum(self.input_sizes):
            raise Unavailable(f"The prior has {x.size} inputs, but {self.name!r} takes {self.input_sizes}.")
        return _split(x, self.input_sizes)

    def _ask(self, request: str, function: Callable[..., Any], *arguments: Any) -> Any:
        # The umbridge client has no time-out. A daemon thread gives it one, and never blocks the exit.
        answer: Future[Any] = Future()

        def call() -> None:
            try:
                answer.set_result(function(*arguments))
            except Exception as error:
                answer.set_exception(error)

        unanswered, where = _UNANSWERED[self.url], f"The UM-Bridge model {self.name!r} at {self.url}"
        ahead, unanswered[answer] = dict(unanswered), False
        answer.add_done_callback(lambda _: unanswered.pop(answer, None))
        threading.Thread(target=call, daemon=True).start()
        self._wait_behind(ahead, answer, where)
        try:
            return result_of(answer, self.timeout)
        except TimeoutError:
            unanswered[answer] = True
            message = f"{where} did not answer '{request}' in {self.timeout:g} s. Raise timeout if it is slow."
            raise RemoteModelError(message) from None
        except Exception as error:
            reply = getattr(error, "doc", None)
            if reply is not None and (output := _with_nan(reply)) is not None:
                return output
            cause = error if reply is None else " ".join(reply.split())[:200]
            message = f"{where} failed at '{request}': {cause}. Check that the server runs, and read its log."
            # The errors of a connection are OSErrors, and so is that of a reply that is no JSON.
            raise (_Unreachable if isinstance(error, OSError) and reply is None else RemoteModelError)(
                message
            ) from error

    def _wait_behind(self, ahead: dict[Future, bool], answer: Future, where: str) -> None:
        """Return once the server can have begun on `answer`. It may have one worker, and cannot cancel a request."""
        unanswered, waited = _UNANSWERED[self.url], 0
        while (waiting := [one for one in ahead if one in unanswered and not one.done()]) and not answer.done():
            try:
                first_done([answer, *waiting], self.timeout)
                waited = 0
            except TimeoutError:
                if (waited := waited + 1) == PATIENCE:
                    for one in (answer, *waiting):
                        unanswered.pop(one, None)
                    raise _Unreachable(
                        f"{where} is stuck on an earlier request. Restart it. With a store, the same call then goes on."
                    ) from None
        # An answer that overtakes a request which was given up shows that this holds nothing up.
        for one in waiting if answer.done() else ():
            if ahead[one]:
                unanswered.pop(one, None)


def _with_nan(reply: str) -> list[Any] | None:
    """The output in a `reply` of the Python server, which writes nan and inf as JSON does not allow."""
    try:
        return json.loads(re.sub(r"-?\b(nan|inf)\b", "null", reply))["output"]
    except (ValueError, KeyError, TypeError):
        return None


def _split(vector: np.ndarray, sizes: list[int]) -> list[list[float]]:
    return [block.tolist() for block in np.split(vector.ravel(), np.cumsum(sizes)[:-1])]


def _assemble(block: Callable[[int, int], list[float]], results: int, terms: int) -> np.ndarray:
    rows = [np.array([block(result, term) for term in range(terms)], dtype=float) for result in range(results)]
    return np.concatenate([row.sum(0) for row in rows])

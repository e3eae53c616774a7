"""What a model is: values, and products with its Jacobian J at a batch of inputs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from coupledrom._arrays import as_tensor
from coupledrom._linalg import identity
from coupledrom._parts import Parts
from coupledrom._results import Counts
from coupledrom.meshes import Mesh
from coupledrom.models.meter import charge
from coupledrom.models.nesting import differentiable, wants_gradient
from coupledrom.models.packing import Packing
from coupledrom.models.selection import Selection

# The runs that one product costs: by autograd or a solve of its own, and with a factorisation that is already made.
PRODUCT_COST, REUSED_PRODUCT_COST = 2.0, 0.05


def as_product_cost(product_cost: float) -> float:
    """A user's `product_cost`, checked."""
    price = as_tensor(product_cost, "product_cost")
    if price.numel() != 1 or float(price) < 0:
        raise ValueError(f"product_cost must be one number of runs, 0 or more, not {product_cost!r}.")
    return float(price)


@dataclass(frozen=True)
class Check:
    """One test of a model's derivatives. `error` is relative, and None if the route would not run."""

    name: str
    error: float | None
    passed: bool


@dataclass(frozen=True)
class Traits:
    """What planning needs to know of a model's derivatives. No entry depends on a clock, so plans repeat.

    Attributes:
        description: Where the derivatives come from, in words.
        jvp: Whether J u comes without the whole Jacobian.
        vjp: Whether J^T v comes without the whole Jacobian.
        runs_per_jacobian: The forward runs that a Jacobian takes, if it comes from finite differences.
        batch: The most rows worth linearizing in one call.
        work: Roughly the array entries that one product on one row touches. Infinite when unknown.
        checks: The tests that were run.
    """

    description: str
    jvp: bool
    vjp: bool
    runs_per_jacobian: int = 0
    batch: int = 1
    work: float = math.inf
    checks: tuple[Check, ...] = ()


class Linearization:
    """A model at n inputs, holding whatever its derivatives can reuse: a tape, or factorisations.

    All tensors are flat, physical and float64. Directions with a leading 1 are shared by every row. A
    subclass overrides `_tangents`, `_adjoints` or `_jacobians`, and what it lacks follows from the rest.

    Attributes:
        x: The inputs, (n, d).
        y: The values, (n, *output shape). A row that failed holds NaN.
        counts: The simulator work spent here so far.
        nbytes: Roughly the memory held.
    """

    has_jvp = has_vjp = False

    def __init__(self, x: Tensor, y: Tensor, *, runs: int, nbytes: int = 0) -> None:
        self.x, self.y, self.counts, self.nbytes = x.reshape(len(x), -1), y, Counts(values=runs), nbytes
        self._dense: Tensor | None = None

    def jvp(self, u: Tensor) -> Tensor:
        """J u for k directions a row: (n or 1, k, d) -> (n, k, m)."""
        if not self.has_jvp:
            return u @ self._kept_jacobian().mT
        self.counts += charge(Counts(jvps=len(self.x) * u.shape[1]))
        return self._tangents(u.expand(len(self.x), -1, -1))

    def vjp(self, v: Tensor) -> Tensor:
        """J^T v for k directions a row: (n or 1, k, m) -> (n, k, d)."""
        if not self.has_vjp:
            return v @ self._kept_jacobian()
        self.counts += charge(Counts(vjps=len(self.x) * v.shape[1]))
        return self._adjoints(v.expand(len(self.x), -1, -1))

    def jacobian(self) -> Tensor:
        """The dense Jacobians, (n, m, d)."""
        return self._jacobians() if self._dense is None else self._dense

    def _tangents(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoints(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def _jacobians(self) -> Tensor:
        d, m = self.x.shape[1], self.y[0].numel()
        if self.has_vjp and (m <= d or not self.has_jvp):
            return self.vjp(identity(m, self.x)[None])
        if not self.has_jvp:
            raise NotImplementedError("A Linearization must set has_jvp or has_vjp, or override _jacobians.")
        return self.jvp(identity(d, self.x)[None]).mT

    def _kept_jacobian(self) -> Tensor:
        if self._dense is None:
            self._dense = self._jacobians()
            self.nbytes += self._dense.nbytes
        return self._dense


class SelectedRows(Linearization):
    """The linearization `whole`, for the outputs of `selection` alone."""

    def __init__(self, whole: Linearization, selection: Selection) -> None:
        super().__init__(whole.x, selection.of(whole.y), runs=whole.counts.values, nbytes=whole.nbytes)
        self._whole, self._kept = whole, selection.kept(whole.y[0].numel())
        self.has_jvp, self.has_vjp = whole.has_jvp, whole.has_vjp

    def _tangents(self, u: Tensor) -> Tensor:
        return self._whole._tangents(u)[..., self._kept]

    def _adjoints(self, v: Tensor) -> Tensor:
        padded = v.new_zeros(*v.shape[:2], self._whole.y[0].numel())
        padded[..., self._kept] = v
        return self._whole._adjoints(padded)

    def _jacobians(self) -> Tensor:
        if self.has_jvp or self.has_vjp:
            return super()._jacobians()
        jacobians, self.counts = self._whole.jacobian(), self._whole.counts
        return jacobians[:, self._kept]


class Model(ABC):
    """A simulator G behind one interface. Inputs are physical float64 tensors, (n, *input shape)."""

    # Whether `connect` has made sure that one input gives one answer.
    checks_repeats = False
    # Whether some of its outputs are left out.
    is_selected = False

    def with_names(
        self, shape: tuple[int, ...], inputs: Sequence[str] | None, outputs: Sequence[str] | None
    ) -> "Model":
        """The model for inputs of `shape`, where the entries of an input and of an output have these names."""
        return self

    def with_parts(self, parts: Parts | None, packing: Packing) -> "Model":
        """The model for inputs with these `parts`, whose outputs go through `packing`. Yours gets flat inputs."""
        return self

    @property
    def packing(self) -> Packing:
        """That of its outputs."""
        return Packing()

    def selecting(self, selection: Selection) -> "Model":
        """The model with only some of its outputs, flat."""
        raise ValueError("drop_outputs is for the models of coupledrom. In one of your own, leave the outputs out.")

    def connect(self, x: Tensor) -> int | None:
        """Learn how to call the model, from a few typical inputs. Returns the most rows a call should get.

        A solver that takes a point at a time returns 1, and a model without a limit None.
        """
        return 1

    def connect_by_running(self, x: Tensor) -> tuple[int, Tensor] | None:
        """As `connect`, from runs that are wanted anyway. It also gives the outputs of the first few of `x`.

        None leaves it to `connect`.
        """
        return None

    @property
    def workers(self) -> int:
        """The runs that it makes side by side."""
        return 1

    @abstractmethod
    def values(self, x: Tensor) -> Tensor:
        """G(x) in float64, (n, *output shape). A row that failed holds NaN."""

    @abstractmethod
    def linearize(self, x: Tensor, y: Tensor | None = None) -> Linearization:
        """Prepare derivative products at `x`. Known values `y` may spare the forward run."""

    @abstractmethod
    def inspect(self, x: Tensor, scale: Tensor) -> Traits:
        """Choose and check the derivatives at a few typical inputs. `scale`, (d,), is their spread."""

    def definition(self) -> Any:
        """The user's own objects that define G. A sample store notices when they change."""
        return self

    def source_files(self) -> dict[str, Path]:
        """The files that define G, by names that stay the same when a project is moved. A store notices edits."""
        return {}

    def input_mesh(self, shape: tuple[int, ...]) -> Mesh | None:
        """Where an input of `shape` lies, if the model knows."""
        return None

    def output_mesh(self) -> Mesh | None:
        """Where its output lies, if it knows."""
        return None

    @property
    def input_dtype(self) -> torch.dtype:
        """That in which the user's code gets the inputs, once `connect` has been called."""
        return torch.float64

    @property
    def keeps_state(self) -> bool:
        """Whether `linearize` costs no more than `values`, and holds something worth keeping."""
        return False

    @property
    def product_cost(self) -> float:
        """Roughly the runs that one JVP or VJP costs."""
        return REUSED_PRODUCT_COST if self.keeps_state else PRODUCT_COST

    def has_derivatives(self, x: Tensor) -> bool:
        """Whether there may be more than finite differences, going by the typical inputs `x`."""
        return True

    def recording_batch(self, x: Tensor) -> int:
        """The most rows that one `record` should get, going by the typical inputs `x`. 0 if nothing can be kept."""
        return int(self.keeps_state)

    def record(self, x: Tensor) -> Linearization:
        """Run the model and keep what products can reuse, before its derivatives have been checked."""
        return self.linearize(x)

    def can_reuse(self, recorded: Linearization) -> bool:
        """Whether the checked derivatives can come from what `record` kept."""
        return True

    def with_adjoint(self, x: Tensor, scale: Tensor) -> "tuple[Model, Traits] | None":
        """As `inspect`, for VJPs alone. It gives the model to take them from, or None if only differences would do."""
        if not self.has_derivatives(x):
            return None
        traits = self.inspect(x, scale)
        return None if traits.runs_per_jacobian else (self, traits)

    def adjoint_work(self, k: int, m: int, d: int) -> Counts:
        """The products that k VJPs at one input take."""
        return Counts(vjps=k)

    def settings(self) -> dict[str, Any] | None:
        """What `connect` and `with_adjoint` have found, as plain values, or None if only they can prepare it."""
        return None

    def with_settings(self, settings: dict[str, Any] | None) -> "Model":
        """The model, ready to be called under those."""
        return self

    def __call__(self, x: Tensor) -> Tensor:
        return differentiable(self.record, x) if wants_gradient(x) and self.has_derivatives(x) else self.values(x)

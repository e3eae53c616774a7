"""The result of `reduce`, and its file format."""

from dataclasses import asdict, dataclass, field, fields

import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_rows, ordinary_mode
from coupledrom._files import PathLike, read_container, under_prefix, with_prefix, write_container
from coupledrom._results import Counts
from coupledrom.priors import Encoder, Prior
from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.gradients import Gradients
from coupledrom.reduction.norm import OutputNorm
from coupledrom.sampling import Samples

VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """Two subspaces, and bounds on what they lose.

    Attributes:
        U: The input basis in whitened coordinates, (d, r), orthonormal.
        V: The output basis, (m, s), orthonormal in the output norm.
        input_spectrum: The leading eigenvalues of H_X(V), descending. Empty without derivatives.
        output_spectrum: Those of H_Y(U).
        bounds: The `Bounds`.
        rank_bounds: The sharp bound with only the first r' and s' columns, at [r' - 1, s' - 1].
        history: The bound that the method minimises, in sample, after each sweep.
        converged: Whether the sweeps stopped on the tolerance.
        method: The method that gave the bases. For "auto", the one that won.
        strategy: "dense", "core", "streaming", or "values" where there are no derivatives.
        counts: The simulator work spent on the samples up to the end of this reduction.
        holdout: The rows that did not choose the bases.
        mean: The mean output, (m,).
        norm: The output norm.
    """

    U: Tensor
    V: Tensor
    input_spectrum: Tensor
    output_spectrum: Tensor
    bounds: Bounds
    rank_bounds: Tensor
    history: Tensor
    converged: bool
    method: str
    strategy: str
    counts: Counts
    holdout: Tensor
    mean: Tensor
    norm: OutputNorm
    encoder: Encoder
    whitened: bool
    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    # The samples are recognised by their signature, and V^T J U is kept for those rows that had it measured.
    signature: Tensor = field(kw_only=True)
    measured_rows: Tensor = field(kw_only=True)
    measured_jacobians: Tensor = field(kw_only=True)

    @property
    def r(self) -> int:
        """The input rank."""
        return self.U.shape[1]

    @property
    def s(self) -> int:
        """The output rank."""
        return self.V.shape[1]

    def __repr__(self) -> str:
        sizes = f"{len(self.U)} inputs to r={self.r}, {len(self.V)} outputs to s={self.s}"
        return f"Reduction by '{self.method}': {sizes}, from {self.counts}.\n{self.bounds}"

    def encode(self, x: ArrayLike) -> Tensor:
        """The reduced inputs U^T z, (n, r), of physical inputs, (n, *input shape)."""
        rows = as_rows(x, self.input_shape, "x")
        differentiable = isinstance(x, Tensor) and x.requires_grad
        return self.encoder(x.reshape(rows.shape).double() if differentiable else rows.to(self.U.device))  # type: ignore[union-attr]

    def project(self, y: ArrayLike) -> Tensor:
        """The coefficients along V, (n, s), of physical outputs, (n, *output shape), less the mean."""
        centred = as_rows(y, self.output_shape, "y").to(self.V.device) - self.mean
        return self.norm.euclidean(centred) @ self.euclidean_V

    @property
    def euclidean_V(self) -> Tensor:
        """V in the coordinates in which the output norm is Euclidean."""
        return self.norm.euclidean(self.V.T).T

    def gradients(self, samples: Samples) -> Gradients:
        """`samples` in the coordinates of this reduction."""
        return Gradients(samples, self.coordinates(samples.prior), self.norm)

    def coordinates(self, prior: Prior) -> Prior:
        """`prior` in the coordinates of U, once it is known to be the prior of this reduction."""
        coordinates = prior if self.whitened else prior.unwhitened()
        same = prior.dim == len(self.U)
        if same:
            x = prior.sample(4).flatten(1)
            features = self.encoder(x)
            same = bool((coordinates.encoder(self.U)(x) - features).norm() <= 1e-6 * features.norm())
        if not same:
            raise ValueError("The reduction was made under another prior. Use the same one, or reduce again.")
        return coordinates

    def was_made_from(self, samples: Samples) -> bool:
        """Whether `samples` begin with the very runs that this reduction was made from."""
        found = signature_of(samples)[: len(self.signature)].to(self.signature)
        scale = self.signature.std(0)
        return found.shape == self.signature.shape and bool(((found - self.signature).abs() <= 1e-6 * scale).all())

    @ordinary_mode()
    def reduced_jacobians(self, samples: Samples, rows: Tensor | None = None) -> Tensor:
        """V^T J U, (rows, s, r), for `rows`, by default all that have derivatives. Nothing is run twice."""
        rows = samples.derivative_rows if rows is None else rows
        reduced = self.U.new_zeros(len(samples), self.s, self.r)
        known = self.measured_rows if self.was_made_from(samples) else rows[:0]
        reduced[known] = self.measured_jacobians[: len(known)]
        missing = rows[~torch.isin(rows, known)]
        if len(missing):
            gradients, V = self.gradients(samples), self.euclidean_V
            if self.r < self.s and samples.derivatives.traits.jvp:
                blocks = ((chunk, (block @ V).mT) for chunk, block in gradients.tangents(missing, self.U))
            else:
                blocks = ((chunk, block @ self.U) for chunk, block in gradients.adjoints(missing, V))
            reduced[missing] = samples.gather(missing, blocks, (self.s, self.r))
        return reduced[rows]

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        tensors = with_prefix("norm", values.pop("norm").state) | with_prefix(
            "encoder", values.pop("encoder").state_dict()
        )
        tensors |= {name: value for name, value in values.items() if isinstance(value, Tensor)}
        info = {name: value for name, value in values.items() if name not in tensors}
        info |= {"bounds": asdict(self.bounds), "counts": asdict(self.counts)}
        write_container(path, "reduction", VERSION, tensors, info)

    @staticmethod
    @ordinary_mode()
    def load(path: PathLike) -> "Reduction":
        """Read what `save` wrote."""
        tensors, info = read_container(path, "reduction", VERSION)
        info |= {name: tensor for name, tensor in tensors.items() if "." not in name}
        info |= {name: tuple(info[name]) for name in ("input_shape", "output_shape")}
        info |= {"bounds": Bounds(**info["bounds"]), "counts": Counts(**info["counts"])}
        encoder = Encoder.from_state(under_prefix("encoder", tensors))
        return Reduction(**info, norm=OutputNorm(under_prefix("norm", tensors)), encoder=encoder)


def signature_of(samples: Samples) -> Tensor:
    """Two numbers a run, (n, 2), by which the runs can be recognised."""
    sides = samples.x.flatten(1), samples.y.flatten(1)
    return torch.stack([side @ torch.linspace(1, 2, side.shape[1], dtype=side.dtype).to(side) for side in sides], 1)


def count_shared(first: Tensor, second: Tensor) -> int:
    """How many of the runs with the signatures `first` have the inputs of one in `second`."""
    known = second[:, 0].sort().values
    wanted, slack = first[:, 0].to(known), 1e-13 * known.abs().max()
    return int((torch.searchsorted(known, wanted + slack) > torch.searchsorted(known, wanted - slack)).sum())

"""The result of `reduce`, and its file format."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from coupledrom._arrays import ArrayLike, as_choice, as_count, as_rows, ordinary_mode
from coupledrom._files import PathLike, read_container, under_prefix, with_prefix, write_container
from coupledrom._parts import Parts, level_count, packed
from coupledrom._results import Counts
from coupledrom.priors import Encoder, Prior, PriorSignature
from coupledrom.reduction.bounds import Bounds
from coupledrom.reduction.goal import SIDES, Goal
from coupledrom.reduction.jacobian import JacobianOperator
from coupledrom.reduction.norm import OutputNorm
from coupledrom.reduction.probes import HeldProbes, probe_count
from coupledrom.reduction.products import FieldProbes, Products
from coupledrom.sampling import Samples
from coupledrom.sampling.streamed import signature
from coupledrom.sampling.transform import to_log_scale

VERSION = 3


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """Two subspaces, and bounds on what they lose.

    Attributes:
        U: The input basis in whitened coordinates, (d, r), orthonormal. Any discrete inputs add columns after those.
        V: The output basis, (m, s), orthonormal in the output norm.
        input_spectrum: The leading eigenvalues of H_X(V), descending. Empty without derivatives.
        output_spectrum: Those of H_Y(U).
        bounds: The `Bounds`.
        rank_bounds: The sharp bound with only the first r' and s' columns, at [r' - 1, s' - 1].
        history: The bound that the method minimises, in sample, after each sweep.
        converged: Whether the sweeps stopped on the tolerance. Probes always take two, and count as converged.
        method: The method that gave the bases. For "auto", the one that won.
        strategy: Where the Jacobians came from. "probes", "dense", "core" and "streaming" are the simulator's products.
            "fitted" is a kernel model's Jacobians, corrected by the VJPs of a study. "values" had no product at all.
        counts: The simulator work spent on the samples up to the end of this reduction.
        holdout: The rows that did not choose the bases.
        mean: The mean output, (m,).
        norm: The output norm.
        input_goal: The `Goal` that fixed U, or None.
        output_goal: The one that fixed V.
        tol: The tolerance that chose the ranks, or None.
        log_outputs: A mask of the outputs on the log scale, or None. V, the mean and the bounds are on that scale.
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
    input_goal: Goal | None = None
    output_goal: Goal | None = None
    tol: float | None = None
    log_outputs: Tensor | None = None
    # None in files of version 1.
    prior_signature: PriorSignature | None = field(default=None, kw_only=True)
    # The samples are recognised by their signature, and the `Products` are kept that were measured on them.
    signature: Tensor = field(kw_only=True)
    measured_rows: Tensor = field(kw_only=True)
    measured_jacobians: Tensor = field(kw_only=True)
    measured_directions: Tensor | None = field(default=None, kw_only=True)
    field_probes: FieldProbes | None = field(default=None, kw_only=True)
    input_names: tuple[str, ...] | None = field(default=None, kw_only=True)
    output_names: tuple[str, ...] | None = field(default=None, kw_only=True)
    input_parts: Parts | None = field(default=None, kw_only=True)
    output_parts: Parts | None = field(default=None, kw_only=True)

    @staticmethod
    def of(
        samples: Samples, operator: JacobianOperator, U: Tensor, V: Tensor, products: Products, **findings: Any
    ) -> "Reduction":
        """That of `samples` on bases in the coordinates of `operator`. `findings` are the other attributes."""
        U = torch.cat([U, levels := operator.prior.level_directions], 1)
        return Reduction(
            U=U,
            V=operator.norm.factor.solve_transpose(V.T).T.contiguous(),
            counts=samples.counts,
            mean=operator.mean,
            norm=operator.norm,
            encoder=operator.prior.encoder(U),
            input_shape=tuple(samples.x.shape[1:]),
            output_shape=tuple(samples.y.shape[1:]),
            input_names=samples.input_names,
            output_names=samples.output_names,
            input_parts=samples.input_parts,
            output_parts=samples.output_parts,
            input_goal=operator.input_goal,
            output_goal=operator.output_goal,
            prior_signature=PriorSignature.of(samples.prior),
            signature=signature_of(samples),
            measured_rows=products.rows,
            measured_jacobians=pad(products.jacobians, (0, levels.shape[1])),
            measured_directions=products.directions,
            **findings,
        )

    @property
    def r(self) -> int:
        """The input rank."""
        return self.width - level_count(self.input_parts)

    @property
    def width(self) -> int:
        """The number of reduced inputs: r, one for each integer, and for each choice one less than its labels."""
        return self.U.shape[1]

    @property
    def largest_r(self) -> int:
        """The number of real inputs."""
        return len(self.U) - (0 if self.input_parts is None else int(self.input_parts.discrete.sum()))

    @property
    def s(self) -> int:
        """The output rank."""
        return self.V.shape[1]

    def __repr__(self) -> str:
        kept = [part.name for part in self.input_parts or () if part.is_discrete]
        beside = f" beside {' and '.join(kept)}" * bool(kept)
        sizes = f"{self.largest_r} inputs to r={self.r}{beside}, {len(self.V)} outputs to s={self.s}"
        sizes += "" if self.log_outputs is None else f", with {int(self.log_outputs.sum())} on the log scale"
        return f"Reduction by '{self.method}': {sizes}, from {self.counts}. {self.origin}".strip() + f"\n{self.bounds}"

    @property
    def origin(self) -> str:
        """Which Jacobians chose the bases, and in how many sweeps, as a sentence. It is empty if there was no sweep."""
        sources = {"values": "a fitted model's Jacobians", "fitted": "measured VJPs and a fitted model's Jacobians"}
        sources["low fidelity"] = "the Jacobians of the cheap model, as corrected by the dear runs"
        source, count = sources.get(self.strategy, "the simulator's Jacobians"), len(self.history)
        return f"The bases took {count} sweep{'s' * (count > 1)} on {source}." * (count > 0)

    def encode(self, x: ArrayLike) -> Tensor:
        """The reduced inputs U^T z, (n, r), of physical inputs, (n, *input shape)."""
        x = packed(x, self.input_parts)
        rows = as_rows(x, self.input_shape, "x", self.input_names)
        differentiable = isinstance(x, Tensor) and x.requires_grad
        return self.encoder(x.reshape(rows.shape).double() if differentiable else rows.to(self.U.device))

    def project(self, y: ArrayLike) -> Tensor:
        """The coefficients along V, (n, s), of physical outputs, (n, *output shape), less the mean."""
        rows = as_rows(packed(y, self.output_parts, "y"), self.output_shape, "y", self.output_names).to(self.V.device)
        centred = to_log_scale(rows, self.log_outputs) - self.mean
        return self.norm.euclidean(centred) @ self.euclidean_V

    @ordinary_mode()
    def modes(self, side: str = "input", count: int = 4, prior: Prior | None = None) -> Tensor:
        """The leading columns of U or of V as fields, (count, *shape). With the `prior`, U is in physical units."""
        count = as_count(count, "count")
        if as_choice(side, SIDES, "side") == "output":
            return self.V.T[:count].reshape(-1, *self.output_shape)
        modes = self.U.T[: min(count, self.r)]
        if prior is not None:
            modes = self.coordinates(prior).push(prior.mean.flatten()[None], modes[None].to(prior.mean))[0]
        return modes.reshape(-1, *self.input_shape)

    @property
    def euclidean_V(self) -> Tensor:
        """V in the coordinates in which the output norm is Euclidean."""
        return self.norm.euclidean(self.V.T).T

    def operator(self, samples: Samples, seed: int = 0) -> JacobianOperator:
        """`samples` in the coordinates of this reduction, with its goals."""
        prior, scaled = self.coordinates(samples.prior), samples.held.on_log_scale(self.log_outputs)
        return JacobianOperator.of(
            scaled, prior, self.norm, input_goal=self.input_goal, output_goal=self.output_goal, seed=seed
        )

    def was_made_under(self, prior: Prior) -> bool:
        """Whether `prior` is the one that this reduction was made under."""
        if self.prior_signature is not None:
            return self.prior_signature.matches(prior)
        # All that a file of version 1 says of its prior is the encoder.
        if prior.dim != len(self.U):
            return False
        x = prior.draws(4).flatten(1)
        features = self.encoder(x)
        return bool((self._whitening(prior).encoder(self.U)(x) - features).norm() <= 1e-6 * features.norm())

    def coordinates(self, prior: Prior) -> Prior:
        """`prior` in the coordinates of U, once it is known to be that of this reduction."""
        if not self.was_made_under(prior):
            raise ValueError("The reduction was made under another prior. Use the same one, or reduce again.")
        return self._whitening(prior)

    def _whitening(self, prior: Prior) -> Prior:
        return prior.whitened_like(self.encoder) if self.whitened else prior.unwhitened()

    def was_made_from(self, samples: Samples) -> bool:
        """Whether `samples` begin with the very runs that this reduction was made from."""
        found = signature_of(samples)[: len(self.signature)].to(self.signature)
        scale = self.signature.std(0)
        return found.shape == self.signature.shape and bool(((found - self.signature).abs() <= 1e-6 * scale).all())

    @ordinary_mode()
    def reduced_jacobians(self, samples: Samples, rows: Tensor | None = None) -> Tensor:
        """V^T J U, (rows, s, r), for `rows`, by default all that have derivatives. Nothing is run twice."""
        rows = samples.derivative_rows if rows is None else rows
        reduced = self.U.new_zeros(len(samples), self.s, self.width)
        known = self.measured_rows if self.was_made_from(samples) and self.measured_directions is None else rows[:0]
        if len(known):
            reduced[known] = self.measured_jacobians
        missing = rows[~torch.isin(rows, known)]
        if len(missing):
            operator, V = self.operator(samples).with_derivatives_on(missing), self.euclidean_V
            if self.r < self.s and operator.has_jvp:
                blocks = ((chunk, (block @ V).mT) for chunk, block in operator.tangents(self.U))
            else:
                blocks = ((chunk, block @ self.U) for chunk, block in operator.adjoints(V))
            reduced[missing] = operator.per_row(blocks, self.s, self.width)
        return reduced[rows]

    def known_products(self, samples: Samples, rows: Tensor) -> Products:
        """What was measured of V^T J U on `rows`, which costs nothing."""
        known = Products(self.measured_rows.cpu(), self.measured_jacobians, self.measured_directions)
        known = known.on(rows if self.was_made_from(samples) else rows[:0])
        rest = rows[torch.isin(rows, samples.probed_rows) & ~torch.isin(rows, known.rows)]
        if len(rest) == 0 or not self.was_made_under(samples.prior):
            return known
        kept = self.operator(samples).probes(rest)
        return Products.joined([known, *(Products.of(part, self.U, self.euclidean_V) for part in kept)])

    @ordinary_mode()
    def products(self, samples: Samples, rows: Tensor) -> Products:
        """What training should know of V^T J U on `rows`. It is taken as thriftily as this reduction was."""
        known, differentiated = self.known_products(samples, rows), rows[torch.isin(rows, samples.derivative_rows)]
        is_stored = samples.problem is None and len(differentiated)
        if self.strategy not in ("probes", "fitted", "values", "low fidelity") or (
            is_stored and self.strategy != "probes"
        ):
            return Products(differentiated, self.reduced_jacobians(samples, differentiated))
        new = differentiated[differentiated >= len(self.signature)] if self.was_made_from(samples) else differentiated
        if len(new) == 0 or self.strategy != "probes":
            return known
        operator = self.operator(samples).with_derivatives_on(new)
        directions, products = HeldProbes(operator, 0).between(self.U, self.euclidean_V, probe_count(operator, self.s))
        return known + Products(new, products, directions)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        tensors = with_prefix("norm", values.pop("norm").state)
        tensors |= with_prefix("encoder", values.pop("encoder").state_dict())
        if (probes := values.pop("field_probes")) is not None:
            tensors |= with_prefix("field_probes", {name: one for name, one in vars(probes).items() if one is not None})
        for name, part in (("input_goal", "functionals"), ("output_goal", "functionals"), ("prior_signature", "draws")):
            values[name] = values[name] and getattr(values[name], part)
        tensors |= {name: value for name, value in values.items() if isinstance(value, Tensor)}
        info = {name: value for name, value in values.items() if name not in tensors}
        info |= {name: one.describe() for name, one in info.items() if isinstance(one, Parts)}
        info |= {"bounds": asdict(self.bounds), "counts": asdict(self.counts)}
        write_container(path, "reduction", VERSION, tensors, info)

    @staticmethod
    @ordinary_mode()
    def load(path: PathLike) -> "Reduction":
        """Read what `save` wrote."""
        tensors, info = read_container(path, "reduction", VERSION)
        info |= {name: tensor for name, tensor in tensors.items() if "." not in name}
        info |= {name: tuple(value) for name, value in info.items() if name.endswith(("_shape", "_names")) and value}
        info |= {name: Parts.rebuild(value) for name, value in info.items() if name.endswith("_parts")}
        info |= {
            "bounds": Bounds.from_dict(info["bounds"], info.get("log_outputs")),
            "counts": Counts(**info["counts"]),
        }
        info |= {f"{side}_goal": Goal(side, tensors[f"{side}_goal"]) for side in SIDES if f"{side}_goal" in tensors}
        if "prior_signature" in tensors:
            info["prior_signature"] = PriorSignature(tensors["prior_signature"])
        if probes := under_prefix("field_probes", tensors):
            info["field_probes"] = FieldProbes(**probes)
        encoder = Encoder.from_state(under_prefix("encoder", tensors))
        return Reduction(**info, norm=OutputNorm(under_prefix("norm", tensors)), encoder=encoder)


def signature_of(samples: Samples) -> Tensor:
    """Two numbers for each run that is in memory, (n, 2), by which the runs can be recognised."""
    return signature(samples.held.x.flatten(1), samples.held.y.flatten(1))

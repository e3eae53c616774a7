"""The norm ||y||^2 = y^T M y in which errors are measured. With M = L L^T, L^T y is Euclidean."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import torch
from torch import Tensor

from coupledrom._arrays import ArrayLike, as_choice, as_positive, as_tensor
from coupledrom._names import matrix_by_name, places_of
from coupledrom._parts import POSITIONS
from coupledrom._warnings import warn
from coupledrom.meshes.mesh import Mesh, Meshes
from coupledrom.priors.factors import DiagonalFactor, Factor, dense_root
from coupledrom.sampling import Samples
from coupledrom.sampling.consistency import label

SWAMPING_SHARE = 0.95
WORDS = ("standardize", "mass")


class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array."""

    def tocoo(self) -> Any: ...


class OutputNorm:
    """The norm ||y||^2 = y^T M y of a reduction. Passing it as `output_norm` gives another one the same norm."""

    def __init__(self, state: dict[str, Tensor]) -> None:
        # M as "weights", (m,); as a "matrix", (m, m); or as sparse "indices" and "entries".
        self.state = state

    @staticmethod
    def of(setting: Any, samples: Samples) -> "OutputNorm":
        """The norm for `setting`: None, "standardize", "mass", weights, or a dense or sparse matrix."""
        y, m = samples.y.flatten(1), samples.output_dim
        is_by_part = setting is None or isinstance(setting, Mapping) or (isinstance(setting, str) and setting == "mass")
        if samples.output_parts is not None and is_by_part:
            return OutputNorm._by_part(setting, samples)
        if setting is None:
            return OutputNorm({"weights": y.new_ones(m)})
        if isinstance(setting, OutputNorm):
            if setting.factor.rank != m:
                raise ValueError(f"output_norm is for {setting.factor.rank} outputs, but the samples have {m}.")
            return setting
        if isinstance(setting, str) and as_choice(setting, WORDS, "output_norm, as a word,") == "mass":
            return OutputNorm.of_mesh(samples.output_mesh, tuple(samples.y.shape[1:]))
        if isinstance(setting, str):
            variances = samples.from_prior.y.flatten(1).var(0)
            varies = variances.sqrt() > 1e-14 * y.abs().amax(0)
            return OutputNorm({"weights": torch.where(varies, 1 / variances, 1.0)})
        if hasattr(setting, "tocoo") or (isinstance(setting, Tensor) and setting.layout != torch.strided):
            from coupledrom.priors.sparse import as_sparse

            sparse = as_sparse(setting, "output_norm")
            state, shape = _sparse_state(sparse), sparse.shape
            fits = shape == (m, m) and sparse.diagonal().all()
        else:
            given = as_tensor(matrix_by_name(setting, samples.output_names, "output_norm"), "output_norm").to(
                y.device, copy=True
            )
            shape, diagonal = tuple(given.shape), given.shape in (samples.y.shape[1:], (m,), ())
            state = {"weights": given.flatten().expand(m).clone()} if diagonal else {"matrix": given}
            fits = diagonal or shape == (m, m)
        if not fits:
            raise ValueError(
                f"output_norm must be {m} weights or a positive definite {m} x {m} matrix. It has shape {shape}."
            )
        norm = OutputNorm(state)
        if ("weights" in state and state["weights"].min() <= 0) or norm.factor.rank < m:
            raise ValueError("output_norm must be positive definite. To leave outputs out, use output_goal.")
        return norm

    @staticmethod
    def _by_part(setting: str | Mapping[str, Any] | None, samples: Samples) -> "OutputNorm":
        """The norm in which each part has a variance of 1, or of its weight in `setting`."""
        import scipy.sparse as sp

        parts, y, blocks = samples.output_parts, samples.from_prior.y, []
        assert parts is not None
        weights, meshes = dict.fromkeys(parts.groups, 1.0), samples.output_mesh
        if isinstance(setting, Mapping):
            names = [
                list(weights)[place] for place in places_of(list(setting), list(weights), "For output_norm, the output")
            ]
            weights |= {
                name: as_positive(one, "Each weight in output_norm")
                for name, one in zip(names, setting.values(), strict=True)
            }
        elif setting and not meshes:
            raise ValueError("output_norm='mass' needs the output_mesh of the problem or of the samples.")
        for part in parts:
            values, matrix = y[:, parts.slices[part.name]], sp.eye_array(part.size)
            if setting == "mass" and isinstance(meshes, Mapping) and part.name in meshes:
                matrix = _mass_matrix(meshes[part.name], part.shape)
            centred = (values - values.mean(0)).cpu().numpy()
            variance = float((centred @ matrix * centred).sum()) / max(len(y) - 1, 1)
            # A part that varies only by rounding must not be blown up.
            size = float(values.square().mean() * matrix.diagonal().sum())
            blocks.append((matrix, variance if variance > 1e-24 * size else None, size or 1.0))
        sharing = Counter(
            part.name.removesuffix(POSITIONS) for part, block in zip(parts, blocks, strict=True) if block[1]
        )
        groups = (part.name.removesuffix(POSITIONS) for part in parts)
        whole = sp.block_diag(
            [
                matrix * weights[name] / max(sharing[name], 1) / (variance or size)
                for name, (matrix, variance, size) in zip(groups, blocks, strict=True)
            ]
        )
        return OutputNorm(_sparse_state(whole) if setting == "mass" else {"weights": y.new_tensor(whole.diagonal())})

    @staticmethod
    def of_mesh(mesh: Meshes | None, shape: tuple[int, ...]) -> "OutputNorm":
        """The L2 norm of a field of `shape` on `mesh`."""
        if not isinstance(mesh, Mesh):
            raise ValueError("output_norm='mass' needs the output_mesh of the problem or of the samples.")
        return OutputNorm(_sparse_state(_mass_matrix(mesh, shape)))

    @property
    def is_plain(self) -> bool:
        """Whether M is the identity."""
        return "weights" in self.state and bool((self.state["weights"] == 1).all())

    @cached_property
    def factor(self) -> Factor:
        """L."""
        if "weights" in self.state:
            return DiagonalFactor(self.state["weights"].sqrt())
        if "matrix" in self.state:
            return dense_root(self.state["matrix"], "output_norm")
        import scipy.sparse as sp

        from coupledrom.priors.sparse import SparseFactor

        entries, indices = (self.state[name].cpu().numpy() for name in ("entries", "indices"))
        return SparseFactor(sp.csc_array((entries, tuple(indices))), "output_norm")

    def euclidean(self, outputs: Tensor) -> Tensor:
        """L^T y for flat float64 `outputs`, (..., m)."""
        return self.factor.apply_transpose(outputs)

    def squared(self, residuals: Tensor) -> Tensor:
        """The squared norm of each of the `residuals`, (n, *output shape)."""
        rows = residuals.flatten(1).double()
        if not torch.compiler.is_compiling():
            return self.euclidean(rows).square().sum(1)
        # Finding the factor takes looks at the values, or SciPy, which no graph can hold.
        if "entries" in (state := self.state):
            left, right = (rows.index_select(1, one) for one in state["indices"].unbind())
            return (left * right * state["entries"]).sum(1)
        return (rows * (rows * state["weights"] if "weights" in state else rows @ state["matrix"])).sum(1)


NormLike: TypeAlias = str | ArrayLike | SparseMatrix | OutputNorm


def _mass_matrix(mesh: Mesh, shape: tuple[int, ...]) -> Any:
    from coupledrom.meshes.elements import field_mass_matrix

    return field_mass_matrix(mesh.simplices, mesh.layout(shape, "The output"))


def _sparse_state(matrix: SparseMatrix) -> dict[str, Tensor]:
    entries = matrix.tocoo()
    indices = torch.stack([torch.tensor(axis) for axis in entries.coords]).long()
    return {"indices": indices, "entries": torch.tensor(entries.data)}


def warn_if_swamped(samples: Samples) -> None:
    """Warn when the plain norm all but ignores every output except one."""
    variances = samples.y.flatten(1)[:1000].var(0)
    share = float(variances.max() / variances.sum())
    if samples.output_parts is None and share > SWAMPING_SHARE and int((variances > 0).sum()) > 1:
        warn(
            f"The {label(samples.output_names, int(variances.argmax()), 'output')} has {share:.1%} of the "
            "variance and swamps the rest. If they matter as much, set output_norm='standardize'."
        )

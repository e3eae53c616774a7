"""What is known of the Jacobians for training: all of each reduced one, or a few combinations of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from coupledrom._blocks import BLOCK, block_size
from coupledrom._linalg import identity
from coupledrom.sampling.probes import Probes

MOST_FIELD_PROBES = 2048


@dataclass(frozen=True)
class Products:
    """D V^T J U at some samples.

    Attributes:
        rows: The samples, (n,).
        jacobians: (n, k, r).
        directions: D, (n, k, s), with E[D^T D] = I, so that sums of squares keep their means. None stands for the
            identity. A sample with fewer than k products has rows of zeros.
    """

    rows: Tensor
    jacobians: Tensor
    directions: Tensor | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: "Products") -> "Products":
        return Products.joined([self, other])

    @staticmethod
    def of(probes: Probes, U: Tensor, V: Tensor) -> "Products":
        """Whitened `probes` between the bases. Unless there is one for every output, what lies outside V is noise."""
        directions, reduced = probes.directions, probes.gradients @ U
        if directions.shape[1] == len(V):
            return Products(probes.rows, V.T @ torch.linalg.solve(directions, reduced))
        return Products(probes.rows, reduced, directions @ V)

    @staticmethod
    def joined(parts: "Sequence[Products]") -> "Products":
        """Those of different samples, as one."""
        if len(parts := [part for part in parts if len(part)] or parts[-1:]) == 1:
            return parts[0]
        k = max(part.jacobians.shape[1] for part in parts)

        def padded(tensors: list[Tensor]) -> Tensor:
            return torch.cat([pad(one, (0, 0, 0, k - one.shape[1])) for one in tensors])

        whole = all(part.directions is None for part in parts)
        directions = None if whole else padded([part.explicit_directions for part in parts])
        return Products(
            torch.cat([part.rows for part in parts]), padded([part.jacobians for part in parts]), directions
        )

    @property
    def count(self) -> int:
        """How many products there are, over all the samples."""
        return int(self.explicit_directions.any(2).sum())

    @property
    def explicit_directions(self) -> Tensor:
        """D, also where it is the identity."""
        n, s, _ = self.jacobians.shape
        return identity(s, self.jacobians).expand(n, s, s) if self.directions is None else self.directions

    def on(self, rows: Tensor) -> "Products":
        """Those at `rows`, in that order, as far as there are any."""
        (ascending, order), rows = self.rows.sort(), rows[torch.isin(rows, self.rows)]
        places = order[torch.searchsorted(ascending, rows)]
        if self.directions is None or len(rows) == 0:
            return Products(rows, self.jacobians[places], None if self.directions is None else self.directions[places])
        used = self.directions[places].any(2).any(0)
        return Products(rows, self.jacobians[places][:, used], self.directions[places][:, used])

    def flipped(self, input_signs: Tensor, output_signs: Tensor) -> "Products":
        """The same after the columns of U and of V are multiplied by the signs of these."""
        jacobians = self.jacobians * input_signs.sign()
        if self.directions is None:
            return Products(self.rows, jacobians * output_signs.sign()[:, None])
        return Products(self.rows, jacobians, self.directions * output_signs.sign())

    def along(self, weights: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
        """One direction, (n, s), and its product, (n, r), for the samples at `places`, by the `weights`, (n, k)."""
        direction = weights if self.directions is None else (weights[:, None] @ self.directions[places])[:, 0]
        return direction, (weights[:, None] @ self.jacobians[places])[:, 0]

    def less(self, constant: Tensor) -> Tensor:
        """The products of the Jacobians less a `constant` one, (s, r)."""
        return self.jacobians - (constant if self.directions is None else self.directions @ constant)

    def mean(self) -> Tensor:
        """The constant Jacobian, (s, r), that fits the products best."""
        if self.directions is None:
            return self.jacobians.mean(0)
        directions = self.directions.flatten(0, 1)
        gram = directions.T @ directions
        return torch.linalg.pinv(gram, rtol=1e-10, hermitian=True) @ (directions.T @ self.jacobians.flatten(0, 1))


@dataclass(frozen=True)
class FieldProbes:
    """VJPs in the whole spaces, for an operator. A sample may have several.

    Attributes:
        rows: The sample of each, (p,).
        directions: w, in coordinates in which the output norm is Euclidean, (p, m).
        gradients: J^T w, whitened, (p, d).
        within: An orthonormal basis, (d, r), if only the part of each gradient along it is known.
    """

    rows: Tensor
    directions: Tensor
    gradients: Tensor
    within: Tensor | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @staticmethod
    def room(d: int, m: int) -> int:
        """How many are kept, so that they stay small beside the samples."""
        return block_size(d + m, BLOCK, least=8, most=MOST_FIELD_PROBES)

    @staticmethod
    def of(parts: Sequence[tuple[Tensor, Tensor, Tensor]]) -> "FieldProbes | None":
        """From blocks of rows, (n,), with their directions, (n, k, m), and gradients, (n, k, d)."""
        flat = [(rows.repeat_interleave(w.shape[1]), w.flatten(0, 1), g.flatten(0, 1)) for rows, w, g in parts]
        return FieldProbes(*map(torch.cat, zip(*flat, strict=True))) if flat else None

    def on(self, rows: Tensor) -> "FieldProbes":
        """Those of the samples `rows`."""
        kept = torch.isin(self.rows, rows).nonzero().flatten()
        return FieldProbes(self.rows[kept], self.directions[kept], self.gradients[kept], self.within)

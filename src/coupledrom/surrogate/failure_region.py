"""Where the simulator fails: a kernel regression of failure, as 0 or 1, on the inputs.

It has its own axes, since a simulator may fail along an input that hardly moves its outputs.
"""

import torch
from torch import Tensor

from coupledrom._blocks import CACHE, RESIDENT, block_size, evenly_spaced, in_blocks
from coupledrom._files import under_prefix, with_prefix
from coupledrom._results import percent
from coupledrom.kernels.kernel import Kernel
from coupledrom.kernels.mixture import FEWEST_ROWS, Mixture

# Past this many inputs, it works on the second number of principal components.
MOST_INPUTS, COMPONENTS = 256, 32
MOST_ROWS = 1000


class FailureRegion:
    """Its `state` is float64 and stays on the CPU, whatever the surrogate is cast to."""

    def __init__(self, state: dict[str, Tensor]) -> None:
        parts = [under_prefix(name.split(".")[0], state) for name in sorted(state) if name.endswith(".metric")]
        self.state, self._parts = state, list[tuple[Kernel, Tensor]]()
        for part in parts:
            kernel = Kernel(part["metric"], part["weights"], tuple(map(int, part["warped"])), part.get("warp"))
            self._parts.append((kernel, part["coefficients"]))

    @staticmethod
    def of(sound: Tensor, failed: Tensor | None, seed: int) -> "FailureRegion | None":
        """That between the inputs at which runs were `sound` and those at which they `failed`, if there are any."""
        if failed is None or len(failed) == 0 or len(sound) + len(failed) < FEWEST_ROWS:
            return None
        most = block_size(sound[0].numel(), RESIDENT // 4, least=64, most=MOST_ROWS)
        share = min(1.0, most / (len(sound) + len(failed)))
        parts = [evenly_spaced(one, max(1, round(share * len(one)))).flatten(1).cpu() for one in (sound, failed)]
        x = torch.cat(parts)
        fails, mean, spread = (torch.arange(len(x)) >= len(parts[0])).to(x)[:, None], x.mean(0), x.std(0)
        scales = torch.where(spread > 0, 1 / spread, 0.0)
        if len(mean) <= MOST_INPUTS:
            axes = torch.diag(scales)[:, spread > 0]
        else:
            axes = scales[:, None] * torch.linalg.svd((x - mean) * scales, full_matrices=False).Vh[:COMPONENTS].T
            axes = axes / ((x - mean) @ axes).square().mean().sqrt()
        mixture = Mixture.fit((x - mean) @ axes, fails - fails.mean(), seed)
        state = {"mean": mean, "axes": axes, "centres": mixture.centres, "rate": fails.mean()}
        for index, part in enumerate(mixture.parts):
            kernel, own = part.kernel, {"coefficients": part.weights[:, 0], "warped": torch.tensor(part.kernel.warped)}
            own |= {"metric": kernel.metric, "weights": kernel.weights}
            state |= with_prefix(str(index), own | ({} if kernel.warp is None else {"warp": kernel.warp}))
        return FailureRegion(state)

    def chance(self, x: Tensor) -> Tensor:
        """That a run fails, (n,), at each of a batch of inputs."""
        state, chances = self.state, []
        for rows in in_blocks(x.detach().flatten(1), block_size(max(len(state["centres"]), len(state["mean"])), CACHE)):
            inputs, total = (rows.cpu().double() - state["mean"]) @ state["axes"], state["rate"]
            for kernel, coefficients in self._parts:
                total = total + kernel.between(inputs, state["centres"]) @ coefficients
            chances.append(total.clamp(0, 1))
        return torch.cat(chances).to(x.dtype).to(x.device)


def failure_caveat(share: float) -> str:
    """What a report says of a simulator that fails on this `share` of the prior."""
    return (
        f"The simulator fails on about {percent(max(share, 1e-4))} of the prior. The error is for the other inputs, "
        "and outside_prior flags those that are likely to fail."
    )

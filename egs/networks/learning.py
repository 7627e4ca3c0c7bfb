"""What makes small networks learn quickly on a CPU."""

import torch
from torch import nn


class Whitened(nn.Linear):
    """A layer whose inputs are first decorrelated, as found on a sample. Learning is far quicker so."""

    def __init__(self, sample: torch.Tensor, width: int) -> None:
        super().__init__(sample.shape[-1], width)
        rows = sample.flatten(0, -2)
        sizes, axes = torch.linalg.eigh(rows.T.cov())
        self.mean, self.whitening = rows.mean(0), axes / (sizes + 0.05 * sizes.mean()).sqrt() @ axes.T

    def folded(self) -> tuple[torch.Tensor, torch.Tensor]:
        weight = self.weight @ self.whitening
        return weight, self.bias - weight @ self.mean

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return nn.functional.linear(inputs, *self.folded())


@torch.no_grad()
def orthogonal_step(weight: torch.Tensor, momentum: torch.Tensor, rate: float, decay: float = 0.02) -> None:
    """Muon. Torch's own works in bfloat16, which is slow on most CPUs."""
    momentum.lerp_(weight.grad, 0.05)
    step = weight.grad.lerp(momentum, 0.95)
    step /= step.norm() + 1e-12
    for _ in range(5):
        gram = step @ step.T
        step = torch.addmm(step, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), step, beta=3.4445)
    weight.mul_(1 - decay * rate).sub_(step, alpha=rate)

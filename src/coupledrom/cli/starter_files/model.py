"""A starter model: replace it with your own simulator."""

import torch


def oscillator(x: torch.Tensor) -> torch.Tensor:
    """The position of a damped spring at 50 times, (n, 50), from its parameters, (n, 5)."""
    mass, stiffness, damping, position, velocity = x.T[..., None]
    times = torch.linspace(0.1, 5.0, 50, dtype=x.dtype, device=x.device)
    decay = damping / (2 * mass)
    frequency = (stiffness / mass - decay**2).sqrt()
    swing = (velocity + decay * position) / frequency
    return (-decay * times).exp() * (position * (frequency * times).cos() + swing * (frequency * times).sin())

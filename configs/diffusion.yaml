# A particle in a double well, driven by 100 noise increments.
problem:
  model: diffusion
  args: {beta: 1.0}
sample:
  n: 1000
reduce:
  r: 10
  s: 10
fit:
  # The paper's low-rank surrogate. With auto, the slower operator would go around these ranks.
  network: gated

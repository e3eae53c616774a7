# Darcy flow through a log-normal medium: a SciPy solver with its own tangent and adjoint.
problem:
  model: darcy
  args: {n: 32}
sample:
  n: 256
reduce:
  r: 32
  s: 32

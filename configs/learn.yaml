# Darcy flow, from the log-permeability to the pressure on 32 x 32 nodes. Its adjoint makes Jacobian products cheap.
problem:
  model: darcy
learn:
  budget: 350
  r: 64
  s: 48

# A particle in a double well, driven by 100 noise increments. learn chooses the runs, the ranks and the network.
problem:
  model: diffusion
  args: {beta: 1.0}
learn:
  tol: 0.05
  budget: 1000

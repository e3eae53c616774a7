# Burgers' equation from an uncertain initial state, integrated by torchdiffeq.
problem:
  model: burgers
sample:
  n: 512
reduce:
  r: 30
  s: 30
sensors:
  k: 10
  noise_std: 0.1
  goal: "5:10"

# The frequency response of a transistor amplifier with six uncertain parts. It needs ngspice.
problem:
  command: [ngspice, -b, amplifier.cir]
  args: {templates: [models/amplifier.cir], output: gain.txt, columns: 1, timeout: 60, workers: 2}
prior:
  names: [supply, coupling, bias, collector, bypass, beta]
  low: [11, 0.8e-6, 9000, 3500, 35e-6, 100]
  high: [13, 1.2e-6, 11000, 4300, 60e-6, 300]
learn: {tol: 0.01, budget: 400}

# Kernel matching on the torus, after Chizat (2022), "Mean-field Langevin dynamics: exponential
# convergence and annealing". Noise that is lowered slowly to 0 takes the particles closer to the
# target than the same steps without it. To compare the two:
#   efp compare mfl mfl:anneal=null --spec torus
name: torus
problem:
  model: {kind: python, path: torus.py}
  domain: torus
  temperature: 0
algorithm: mfl
particles: 50
anneal: {points: [[0, 0.2], [150, 0.03], [220, 0]]}
outer: {step: 1, horizon: 300, stop_early: true}
inner: {step: 0.01, horizon: 0.2}

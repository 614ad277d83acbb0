name: well
seed: 0
problem:
  data:
    kind: none
  model:
    kind: python
    activation: clipped_relu
    bandwidth: 0.3
    path: model.py
    parameters: {}
    files: []
  domain:
    kind: euclidean
    period: null
    low: null
    high: null
  loss: null
  huber_delta: 1.0
  temperature: 0.1
  reference_std: 1.0
algorithm: efp
algorithm_parameters: {}
particles: 32
initial_std: 1.0
start_from: null
precision: float32
outer:
  learning_rate: 1.0
  step: 0.2
  horizon: 2.0
  longest_horizon: 30000.0
  stop_early: true
  jumps: 0
  update: birth_death
inner:
  sampler: adaptive
  step: 0.066
  horizon: 0.66
  first_horizon: 0.66
  batch: null
  friction: 1.0
  leapfrog: 3
anneal: null
record:
  snapshots: 0
  kgd: false

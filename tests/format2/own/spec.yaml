name: own
seed: 0
problem:
  data:
    kind: sine
    train: 9
    validation: 3
    frequency: 1.0
  model:
    kind: network
    activation: clipped_relu
    bandwidth: 0.3
    path: null
    parameters: {}
    files: []
  domain:
    kind: sphere
    period: null
    low: null
    high: null
  loss: squared
  huber_delta: 1.0
  temperature: 0.1
  reference_std: 1.0
algorithm: algorithm/algorithm2.py
algorithm_parameters: {}
particles: 32
initial_std: 1.0
start_from: null
precision: float32
outer:
  learning_rate: 1.0
  step: 0.1
  horizon: 0.4
  longest_horizon: 30000.0
  stop_early: false
  jumps: 0
  update: birth_death
inner:
  sampler: ula
  step: 0.1
  horizon: 0.2
  first_horizon: 0.2
  batch: null
  friction: 1.0
  leapfrog: 3
anneal: null
record:
  snapshots: 0
  kgd: false

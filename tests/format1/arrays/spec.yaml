name: arrays
seed: 0
problem:
  data:
    kind: arrays
    validation: 0.2
    standardize: true
    seed: 0
    path: data.npz
  model:
    kind: network
    activation: clipped_relu
    bandwidth: 0.3
    path: null
  loss: cross_entropy
  huber_delta: 1.0
  temperature: 0.0005
  reference_std: 1.0
algorithm: efp
particles: 48
initial_std: 1.0
precision: float32
outer:
  learning_rate: 1.0
  step: 0.1
  horizon: 0.3
  update: birth_death
inner:
  sampler: ula
  step: 0.05
  horizon: 0.2
  first_horizon: 0.2
  batch: null
  friction: 1.0
  leapfrog: 3
anneal: null

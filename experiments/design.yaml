# Where on [-1, 1] should one measure, to fit a cubic best? The D-optimal design puts a quarter of
# the measurements at each of -1, -1/√5, 1/√5 and 1 (Guest, 1958), and F* = 5.274601:
#   efp optimum design
name: design
problem:
  model: {kind: python, path: design.py}
  domain: {kind: box, low: -1, high: 1}
  temperature: 0

# A parameter that is learned beside the measure:
#   efp run schools --gap
problem:
  model: {kind: python, path: schools.py}

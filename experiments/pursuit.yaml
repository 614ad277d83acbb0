# A zero-sum game on the circle, with a cloud for each player:
#   efp run pursuit --gap
problem:
  model: {kind: python, path: pursuit.py}

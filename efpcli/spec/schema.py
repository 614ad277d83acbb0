class ModelSpec: activation="clipped_relu"

"""Files of samples, which are read a stretch at a time. Nothing here imports TensorFlow."""

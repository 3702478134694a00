"""Settings become links and counts. Only ``seeds`` and ``startup`` load without TensorFlow."""

"""Channel estimation, one frame at a time, with its samples spread over the lanes."""

"""What all kernels are made of: compilation, threads, memory, vectors, FFTs, special functions."""

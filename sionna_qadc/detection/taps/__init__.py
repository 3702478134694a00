"""What Q-BCJR and Q-BP share: the sparse model, its likelihood, and their engines."""

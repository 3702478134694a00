"""The results folder: its manifest, its journal of batches and its table."""

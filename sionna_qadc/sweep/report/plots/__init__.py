"""Plots of results. They use no global state of Matplotlib, and need no display."""

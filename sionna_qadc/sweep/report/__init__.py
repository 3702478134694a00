"""Results become tables in the terminal, and plots."""

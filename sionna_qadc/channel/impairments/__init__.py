"""What a real radio does to samples, as layers for any pipeline."""

"""How draws are made: paths from a model, beams for them, and taps from them."""

"""What a packet consists of, as NumPy tables that the transmitter and the receiver share."""

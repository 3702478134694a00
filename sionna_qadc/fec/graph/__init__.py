"""What the LDPC codes share: their matrices, and the engines that encode and decode."""

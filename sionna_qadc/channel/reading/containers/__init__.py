"""File formats that hold named arrays. Pickled data is never loaded."""

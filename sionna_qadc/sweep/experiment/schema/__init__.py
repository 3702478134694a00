"""The keys of experiment files. Their names and defaults are part of the saved format."""

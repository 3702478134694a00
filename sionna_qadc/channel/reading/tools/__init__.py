"""One reader for each program whose layout is known. Each returns ``None`` for other files."""

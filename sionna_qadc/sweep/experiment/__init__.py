"""A TOML file becomes checked settings."""

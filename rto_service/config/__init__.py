"""The TOML file as pydantic models."""

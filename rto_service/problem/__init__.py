"""What is optimized, by name and in the user's units. No I/O, and no TOML."""

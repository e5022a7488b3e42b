"""Finding a loop's settings from tests of the plant. No I/O and no clock."""

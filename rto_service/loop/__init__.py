"""One loop's decisions. Events and time come in, moves go out; there is no I/O."""

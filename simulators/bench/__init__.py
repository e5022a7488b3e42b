"""Benchmark suites: algorithms against moving problems and against their peers, with no broker."""

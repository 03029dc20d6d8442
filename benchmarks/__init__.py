"""Runs that measure speed and calibration, too long for the tests. Each is `python -m benchmarks.NAME`."""

"""Blocks, threads, devices and compiled programs."""

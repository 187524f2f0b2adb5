"""Tells a smooth line from one with noise, kinks or jumps."""

"""Minimising many fits of one model: on the device, and then any stragglers on the host."""

"""Points in, values out: all that knows of jit, devices, executors, memory and checkpoints."""

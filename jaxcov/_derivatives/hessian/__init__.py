"""The Hessian from differences: its diagonal, its pairs, and their confirmation."""

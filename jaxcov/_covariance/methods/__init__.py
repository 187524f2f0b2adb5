"""The methods: how each measures a Hessian, and how it refines the inverse."""

"""The results of the pipeline, and what all results share."""

"""Tables, plots and files. Optional libraries are imported when first needed."""

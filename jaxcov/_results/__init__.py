"""Results as plain data, with tables, plots and files beside them."""

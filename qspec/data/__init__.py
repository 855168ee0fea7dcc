"""Reading logs, and fitting models to them."""

"""Read records from files as people really save them."""

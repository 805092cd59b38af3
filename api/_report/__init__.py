"""A fit as one page, for a reader who is no statistician."""

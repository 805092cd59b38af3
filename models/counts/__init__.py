"""A bin's count: its law given its mean, and what a record has learnt of it."""

"""The points in the gaps given the record, for any process with a Papangelou intensity."""

"""Pictures of records and reconstructions."""

"""Renewal processes: independent intervals between events."""

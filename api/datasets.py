"""Records to try pointgap on."""

from pointgap.observations.examples import erlang_example

__all__ = ["erlang_example"]

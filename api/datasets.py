"""Records to try pointgap on."""

from pointgap.observations.examples import erlang_example, simulated_calls

__all__ = ["erlang_example", "simulated_calls"]

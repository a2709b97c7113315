"""The ways of integrating out a model's hidden quantities, and the simulator."""

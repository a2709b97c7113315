"""The likelihood of a model whose states follow from its parameters."""

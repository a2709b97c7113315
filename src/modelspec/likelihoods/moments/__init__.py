"""The moment filter: an approximate likelihood, with a gradient, that carries only means and covariances.

`filter` has the scheme. `noise`, `scales` and `start` say what it carries, and `prediction` and `low_rank` how that
moves. `evidence` and `readings` find what each observation sees. `marginals`, `normals` and `shapes` weigh one cell by
that, and `update` joins the cells.
"""

"""From equation graphs to machine code.

`schedule` fuses a graph into steps. Each step is one loop: SymPy differentiates its equation (`source`), numba
translates it (`translation`), LLVM compiles it (`machine`), and the result is kept on disk by structure (`cache`).
`addressing` works out where each step reads and writes, and `program` lays the calls on a tape that one native loop
runs. Where the calls are too short to be worth making one by one, `loop_fusion` joins them.

Kernels know no names, sizes or data. So the variants of a grid, and even unrelated specs, share them.
"""

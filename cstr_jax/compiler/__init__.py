"""Makes traced JAX programs fast. It knows no control theory.

`kernels.accelerated` traces one run, and turns each stretch that it covers into a kernel:

1. `primitive` makes a kernel a JAX operation. `vmap` gives it lanes.
2. `translation` turns arrays of up to 100 entries into scalars, and larger ones into loops.
3. `graph` shares equal operations, and `analysis` drops what is unused.
4. `assembly` writes LLVM assembly with one run a lane, on up to eight vectors at once to hide their
   latency. `native` compiles it and calls it through `jax.ffi`.

Work that differs from lane to lane, such as the QP solver, is a routine: see `routines`. `formulas`
and `unrolling` use the same translation to turn equations into plain data, for saved designs and C.
Decorate a new jitted function or derivative rule with `boundary.own_code`.
"""

from cstr_jax.cli import run

run()

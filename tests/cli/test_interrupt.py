from tests.support import start_python


def test_a_ctrl_c_inside_a_finaliser_still_ends_the_command():
    code = """
import sys, time, types
from cstr_jax import cli

class Interrupted:
    def __del__(self):
        raise KeyboardInterrupt

def carry_out(*_):
    Interrupted()
    for _ in range(1000):
        time.sleep(0.01)

cli.import_module = lambda _: types.SimpleNamespace(carry_out=carry_out)
sys.argv = ["cstr-jax", "run", "study.toml"]
cli.run()
"""
    process = start_python(code)
    assert "interrupted" in process.communicate()[1] and process.returncode == 130

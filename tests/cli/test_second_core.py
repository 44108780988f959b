import sys

import pytest

from tests.support import output_of, start_python

CODE = """
import os, warnings
from functools import partial
from cstr_jax.cli.second_core import drawing_aside

def done_aside(wanted, job):
    with drawing_aside(wanted) as do:
        return do(job) != os.getpid()

def warning():
    warnings.warn("to be seen")
    return os.getpid()

def crash(parent):
    return parent if os.getpid() == parent else os._exit(1)

print(done_aside(True, os.getpid), "matplotlib" in os.sys.modules, done_aside(False, os.getpid))
import matplotlib.figure  # so that the other copies start sooner
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("ignore", DeprecationWarning)
    print(done_aside(True, warning), len(seen))
print(done_aside(True, lambda: os.getpid()), done_aside(True, partial(crash, os.getpid())))
try:
    os.wait()
except ChildProcessError:
    print("gone")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_copy_does_the_job_unless_it_warns_dies_or_cannot_be_sent_it():
    assert output_of(start_python(CODE)) == "True False False\nFalse 1\nFalse False\ngone\n"

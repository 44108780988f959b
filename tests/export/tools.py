"""Compilers and simulators, which a test skips without, unless it runs in CI."""

import os
import shutil
import subprocess

import pytest

WARNINGS = ["-pedantic", "-Wall", "-Wextra", "-Werror"]
STRICT = ["-std=c99", *WARNINGS]


def lacking(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def require(*tools):
    for tool in tools:
        if not shutil.which(tool):
            lacking(tool)


def attempt(folder, *command):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)


def run(folder, *command):
    done = attempt(folder, *command)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout

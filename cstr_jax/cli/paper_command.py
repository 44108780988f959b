"""`cstr-jax paper`: the paper's study and its report."""

from argparse import Namespace
from pathlib import Path

from cstr_jax.cli.output import REPORT, Messages, Output
from cstr_jax.cli.session import in_session
from cstr_jax.paper.experiments import FULL, QUICK, run_paper
from cstr_jax.paper.report import paper_files, paper_summary


def carry_out(arguments: Namespace, messages: Messages) -> None:
    def work() -> Output:
        results = run_paper(QUICK if arguments.quick else FULL)
        return Output(paper_summary(results), paper_files(results, messages.warnings))

    in_session(work, arguments.out or Path("results", "paper"), REPORT, arguments, messages)

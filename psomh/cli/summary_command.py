"""`psomh summary`."""

from argparse import Namespace

from psomh.cli import output
from psomh.results.storage.saved_fit import read_fit


def run(arguments: Namespace) -> int:
    record = read_fit(arguments.file)
    output.write_summary(record, arguments)
    return output.judge(record)

"""Readers of users' files: text, workbooks, Arrow's formats and those of statistical packages."""

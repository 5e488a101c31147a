"""Telling formats apart, and reading those that are not plain tables of text."""

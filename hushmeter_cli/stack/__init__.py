"""Servers and roles as child processes on this machine."""

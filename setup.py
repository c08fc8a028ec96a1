"""Shim for tools that expect it. The metadata is in setup.cfg."""

from setuptools import setup

setup()

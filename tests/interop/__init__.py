"""Checks of the release binary with outside tools. `.ci/run` installs the tools and runs them."""

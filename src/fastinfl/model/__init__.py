"""The fit, and the ways to make one."""

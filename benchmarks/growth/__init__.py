"""How the error falls as the log grows, with common clicks and with rare ones."""

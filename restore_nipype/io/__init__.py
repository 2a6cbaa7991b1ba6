"""Private: files to validated objects and back. The only package that knows formats."""

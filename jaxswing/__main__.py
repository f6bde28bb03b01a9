"""`python -m jaxswing` is the `jaxswing` command."""

from jaxswing.desk.cli import start

if __name__ == "__main__":
    start()

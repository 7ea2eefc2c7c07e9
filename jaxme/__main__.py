"""``python -m jaxme``."""

from jaxme.cli.main import main

if __name__ == "__main__":
    main()

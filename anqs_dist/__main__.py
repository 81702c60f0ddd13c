"""``python -m anqs_dist`` is the ``anqs`` command."""

from anqs_dist.cli.main import main

if __name__ == "__main__":
    main()

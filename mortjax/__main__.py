"""``python -m mortjax``, for where the ``mortjax`` command is not on the path."""

from mortjax.cli import main

if __name__ == "__main__":
    main(prog_name="mortjax")

"""Tells apart the two sources of a `SystemExit`: a signal that ends the program, and `sys.exit` in a user's code."""


class Terminated(SystemExit):
    """The command was ended by a signal. Any other `SystemExit` during its work comes from a user's code."""


def exit_message(stop: SystemExit) -> str:
    """Return the error message for a `sys.exit` in a user's code."""
    return (
        f"Your code called sys.exit({stop.code!r}) before it gave a result. Return instead of exiting, and keep a "
        'script\'s own work under `if __name__ == "__main__":`.'
    )

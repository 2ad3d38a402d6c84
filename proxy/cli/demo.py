"""`keylease demo`"""

import click


@click.command()
def demo() -> int:
    """Show the main job end to end. Needs no network, account or config."""
    from proxy.demo.show import show

    return show()

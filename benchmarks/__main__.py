"""Runs the benchmarks and prints their figures as a Markdown table."""

import os
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import click

# Some machines pin OpenBLAS to an old kernel, which would slow numpy's side. This must precede loading it.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(variable, None)

DEFAULT = ("queries", "space")
# A suite is a module or a package that defines `run`.
SUITES = sorted(
    path.parent.name if path.stem == "__init__" else path.stem
    for path in Path(__file__).parent.rglob("*.py")
    if "\ndef run(" in path.read_text()
)


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(SUITES))
def main(suites: tuple[str, ...]) -> None:
    """Run the suites named, or the quick ones. ZOOMSVD_DATA names the folder of real data."""
    from threadpoolctl import threadpool_info, threadpool_limits

    from .measure import vector_path

    modules = [import_module(f"benchmarks.{suite}") for suite in suites or DEFAULT]
    threadpool_limits(1)
    kernels = {
        pool.get("architecture", pool["internal_api"]) for pool in threadpool_info() if pool["user_api"] == "blas"
    }
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    machine = f"{platform.machine()} ({vector_path()}), {os.cpu_count()} cores"
    click.echo(f"{machine}, one BLAS thread ({', '.join(kernels)}); {libraries}")
    if not os.environ.get("ZOOMSVD_DATA"):
        click.echo("ZOOMSVD_DATA is not set: these are GENERATED rows, in the shapes of the data sets named.")
    click.echo("\n| work | beside | ours | theirs | result |\n|---|---|---|---|---|")
    for module in modules:
        for figure in module.run():
            click.echo(f"| {' | '.join(figure)} |")


if __name__ == "__main__":
    main()

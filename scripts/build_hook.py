"""Install the start-up hook beside the package, for which pyproject.toml has no setting."""

from pathlib import Path

from setuptools.command.build_py import build_py

HOOK = Path("scripts/_hho_dolfinx_mpi_first.py")


class BuildWithHook(build_py):
    """Adds the hook, and the ``.pth`` file that imports it, to the top of the wheel."""

    def run(self) -> None:
        """An editable wheel is made in the folder of ``install``, and any other in ours."""
        super().run()
        install = self.get_finalized_command("install")
        top = Path(install.install_lib if self.editable_mode else self.build_lib)
        self.copy_file(HOOK, top / HOOK.name)
        (top / f"{HOOK.stem}.pth").write_text(f"import {HOOK.stem}\n")

    def get_source_files(self) -> list[str]:
        """What a source distribution must hold."""
        return [*super().get_source_files(), str(HOOK), "scripts/build_hook.py"]

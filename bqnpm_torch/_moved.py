"""Import paths that a release had, for modules that now live elsewhere."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "bqnpm_torch.data.fields": "bqnpm_torch.data._readers.fields",
    "bqnpm_torch.data.fresnel": "bqnpm_torch.data._readers.fresnel",
    "bqnpm_torch.physics.krylov": "bqnpm_torch.physics._numerics.krylov",
    "bqnpm_torch.recon.cli": "bqnpm_torch.cli._reconstruct",
    "bqnpm_torch.recon.misfit": "bqnpm_torch.losses._misfit",
    "bqnpm_torch.recon.pictures": "bqnpm_torch.run._pictures",
    "bqnpm_torch.recon.quality": "bqnpm_torch.run._quality",
    "bqnpm_torch.recon.result": "bqnpm_torch.run._result",
}


class _Aliases(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns what it finds here afterwards, so both paths give the same module.
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])


def attribute(package: str, name: str) -> ModuleType:
    """Serve ``package.name`` to a program that imported only the package."""
    if f"{package}.{name}" not in _MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")


sys.meta_path.append(_Aliases())

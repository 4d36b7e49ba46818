import ctypes
from types import SimpleNamespace

from jaxvol.data import checks


def test_windows_is_asked_for_its_memory(monkeypatch):
    def installed(pointer):
        ctypes.cast(pointer, ctypes.POINTER(ctypes.c_ulonglong))[0] = 8 * 2**20
        return 1

    kernel = SimpleNamespace(GetPhysicallyInstalledSystemMemory=installed)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(checks, "sys", SimpleNamespace(platform="win32"))
    assert checks._memory_limit.__wrapped__() == 8 * 2**30

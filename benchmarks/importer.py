"""An FMU in FMPy, with the names of a run."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping
from ctypes import CFUNCTYPE, c_char_p, c_int, c_void_p, cast
from pathlib import Path

import fmpy
from fmpy.fmi2 import FMU2Slave, fmi2CallbackFunctions, fmi2CallbackLoggerTYPE

_LOGGER = CFUNCTYPE(None, c_void_p, c_char_p, c_int, c_char_p, c_char_p)


class Imported:
    """`said` has its messages."""

    def __init__(self, folder: str, values: Mapping[str, float], start: float) -> None:
        description, self.said = fmpy.read_model_description(folder), list[str]()
        self.references = {each.name: each.valueReference for each in description.modelVariables}
        identifier, self._callbacks = description.coSimulation.modelIdentifier, fmi2CallbackFunctions()
        self._logger = _LOGGER(lambda *arguments: self.said.append(arguments[-1].decode()))
        self._callbacks.logger = cast(self._logger, fmi2CallbackLoggerTYPE)
        self.fmu = FMU2Slave(guid=description.guid, unzipDirectory=folder, modelIdentifier=identifier)
        self.fmu.instantiate(callbacks=self._callbacks)
        self.restart(values, start)

    def restart(self, values: Mapping[str, float] = {}, start: float = 0.0) -> None:
        self.time = start
        self.fmu.reset()
        self.fmu.setupExperiment(startTime=start)
        self.set(values)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, values: Mapping[str, float]) -> None:
        self.fmu.setReal([self.references[name] for name in values], list(values.values()))

    def get(self, *names: str) -> dict[str, float]:
        return dict(zip(names, self.fmu.getReal([self.references[name] for name in names]), strict=True))

    @property
    def extrapolated(self) -> bool:
        return bool(self.fmu.getBoolean([self.references["extrapolated"]])[0])

    def step(self, inputs: Mapping[str, float], dt: float) -> None:
        self.set(inputs)
        self.fmu.doStep(self.time, dt)
        self.time += dt


@contextlib.contextmanager
def imported(path: Path, values: Mapping[str, float] = {}, start: float = 0.0) -> Iterator[Imported]:
    with tempfile.TemporaryDirectory() as folder:
        instance = Imported(fmpy.extract(path, folder), values, start)
        try:
            yield instance
        finally:
            instance.fmu.freeInstance()

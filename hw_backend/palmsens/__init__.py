"""PalmSens potentiostats that speak MethodSCRIPT, such as the EmStat Pico."""

from hw_backend.palmsens.driver import PalmsensDriver

__all__ = ["PalmsensDriver"]

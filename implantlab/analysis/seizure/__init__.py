"""The parts of the seizure detector in `kinds/seizures.py`. docs/detectors.md gives the method."""

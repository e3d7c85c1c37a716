"""A strict stand-in for CuPy, so that the GPU back end runs on a machine without a GPU.

arrays.py holds the device arrays, modules.py the `cupy` and `cupyx` namespaces, device.py the counters
and the memory, and emulator.py runs the real .cu sources on the host.
"""

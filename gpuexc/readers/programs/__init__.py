"""One module per program or format. `gpuexc.readers.registry` finds them by scanning this package."""

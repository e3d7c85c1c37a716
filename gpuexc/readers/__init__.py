"""Files and live objects in, frames out. `registry` says how readers plug in."""

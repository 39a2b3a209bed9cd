"""Earlier versions of the `tuned` presets, with which stored runs continue and memories open."""

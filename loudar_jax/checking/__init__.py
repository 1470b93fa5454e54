"""`loudar check`: the package's programs on the devices at hand, against one CPU in float32."""

"""Line-scan cameras that follow GenICam, whichever library reaches them.

A node is one of a camera's features, such as ExposureTime. Each frame that the camera sends becomes one line.

Begin with `source`. It sets a camera up with `configure`, and reads it with `stream`. `transport` says what it needs
of a library, which the packages `genicam` and `aravis` provide.
"""

"""A simulated GenICam camera: a GenTL producer in C, and the folder of frames and registers that it plays."""

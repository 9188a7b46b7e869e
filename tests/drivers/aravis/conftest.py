from tests.drivers.rigs_camera import IS_IN_OWN_NETWORK

collect_ignore = ["test_in_own_network.py" if IS_IN_OWN_NETWORK else "test_gige.py"]

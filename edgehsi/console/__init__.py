"""The operator console: a web page, served by a process of its own that is a client of the bus and control socket.

    run (launch) --JSON lines--> console process (__main__) --JSON lines--> training_process

Inside the console's process:

    browser --> guard --> server --> actions --+--> link --> the run's bus (kept in view) and control socket
                                               +--> workspace --> files in the station's folder
                                               +--> trainer --> training_process
"""

__version__ = "0.1.0"
FORMAT = 1  # of mission files, results folders and gain tables

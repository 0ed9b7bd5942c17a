import gc
import os

os.environ["MPLBACKEND"] = "Agg"


def pytest_collection_finish():
    # The collector would otherwise walk all of the imported libraries, again and again.
    gc.freeze()

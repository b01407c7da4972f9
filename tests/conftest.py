import gc

# At Python's default, the collector spends a sixth of a run on objects that are never freed.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()

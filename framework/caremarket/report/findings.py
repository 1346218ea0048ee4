def headline(results, name):
    return []

FIXED_FILES = ("report.html",)


def result_files(results):
    return {
        "report.html": b"",
        **{f"tables/{n}.csv": t.to_csv(index=False).encode() for n, t in results.tables.items()},
    }

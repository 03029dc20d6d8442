from benchmarks.replication import replicate


def test_a_run_resumes_after_a_line_that_was_cut_short(tmp_path):
    results, seen = tmp_path / "results.jsonl", []

    def analyse(cohort):
        seen.append(cohort)
        return [{"square": cohort**2}]

    tasks = [{"cohort": cohort} for cohort in range(4)]
    replicate(analyse, tasks[:3], results, jobs=1)
    results.write_text(results.read_text()[:-5])
    assert replicate(analyse, tasks, results, jobs=1)["square"].tolist() == [0, 1, 4, 9]
    assert replicate(analyse, tasks[:3], results, jobs=1)["cohort"].tolist() == [0, 1, 2]
    assert seen == [0, 1, 2, 2, 3]

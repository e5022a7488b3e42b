from simulators.bench import ablation
from simulators.bench.suites import Request


def test_every_part_can_be_taken_out_and_is_put_back():
    request = Request(runs=1, problems=("reactor-feed",), evaluations=24)
    parts, runs = ablation.run(request).tables
    assert [row[0] for row in parts.rows] == list(ablation.PARTS)[1:]
    errors = {row[1]: row[3] for row in runs.rows}
    assert errors["learned radius"] != errors[ablation.WHOLE]
    assert ablation.run(request).tables[1].rows[0] == runs.rows[0]

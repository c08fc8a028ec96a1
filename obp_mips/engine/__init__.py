"""The engine: fit on a sample, score each batch, and conclude from the sums.

`study.run_study` drives it. Each estimator turns its sums into a `Conclusion` about one target, and
a target's conclusions and warnings make its `Evaluation`. Its `check` is the conclusion from the
log alone. `verdicts/` then gives each evaluation a `Ruling`, and describes it in a `PolicyReport`.
"""

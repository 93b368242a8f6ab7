"""A differential test: seeded random problems, with exact answers, through the public interface.

`make differential MINUTES=5` runs fresh seeds. With tests/ on the path,
`python -m differential --seed N` describes one problem and runs it again.

| file | job |
|---|---|
| `signals`, `systems` | Coefficients, small systems and spectators |
| `problem` | Puts them together as QuTiP's objects |
| `exact` | The answers, by dense linear algebra |
| `verdict` | The properties that our answers must have |
| `evolutions`, `companions`, `states`, `defaults` | Families: each draws a problem and judges it |
| `runner` | From a seed to a verdict, and from verdicts to a summary |
"""

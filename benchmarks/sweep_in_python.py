"""One analysis through the Python interface, as a script: a study file, then its ``Job``'s arguments as JSON."""

import json
import sys

import bayes_gform as bg


def with_learner(study: bg.Study, kind: str) -> bg.Study:
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.linear_model import LogisticRegression

    learner = RandomForestClassifier(min_samples_leaf=25) if kind == "forest" else LogisticRegression()
    *covariates, death = study.models
    return study.replace(models=[*covariates, bg.Model(formula=death.formula, family="event", learner=learner)])


def main() -> None:
    study = bg.Study.from_file(sys.argv[1])
    fit_arguments, simulate_arguments, step = json.loads(sys.argv[2])
    if step in ("logistic", "forest"):
        study = with_learner(study, step)
    if step == "rule":
        rule = bg.Regime(name="high", set={"drug": lambda pressure: pressure > 140})
        study = study.replace(regimes=[study.regimes[0], rule])
    fit = study.fit(progress=False, **fit_arguments)
    if study.sensitivities:
        fit.sensitivity(progress=False)
        return
    fit.simulate(progress=False, **simulate_arguments).contrasts()
    if step == "to_arviz":
        fit.to_arviz()


if __name__ == "__main__":
    main()

"""The CEG paper's stochastic EM and its two samplers, each beside the answer that it aims at.

They run on the first samples of `ceg`, with as many draws as the paper keeps. The default is
1,000 samples, from which the paper's tables seem to come, though its text says 10,000.
"""

import lifetest as lt
from replications.ceg import PLANS, PRIORS
from replications.command import losses, print_costs, run

LOSSES = losses(1)
METHODS = {
    "MLE": lt.methods.MLE(),
    "SEM": lt.methods.MLE("sem"),
    "Bayes": lt.methods.Bayes(PRIORS, LOSSES),
    "Importance": lt.methods.Bayes(PRIORS, LOSSES, method="weighted", proposal="paper", draws=1000),
    "M-H": lt.methods.Bayes(PRIORS, LOSSES, method="metropolis", proposal="paper", draws=5000),
}
STUDIES = {
    "ceg-samplers-2": lt.Study("ceg", {"lam": 2, "theta": 0.5}, PLANS, METHODS),
    "ceg-samplers-5": lt.Study("ceg", {"lam": 5, "theta": 0.6}, PLANS, METHODS),
}

if __name__ == "__main__":
    for results in run(STUDIES, 1000).values():
        print_costs(results, {"SEM": "MLE", "Importance": "Bayes", "M-H": "Bayes"})

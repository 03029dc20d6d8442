"""The sources of the methods, numbered in the order in which a text cites them."""

_SOURCES = {
    "g-formula": "Robins J. A new approach to causal inference in mortality studies with a sustained exposure period: "
    "application to control of the healthy worker survivor effect. Math Model. 1986;7:1393-1512.",
    "bayesian g-formula": "Keil AP, Daza EJ, Engel SM, Buckley JP, Edwards JK. A Bayesian approach to the g-formula. "
    "Stat Methods Med Res. 2018;27:3183-3204.",
    "dynamic regimes": "Young JG, Cain LE, Robins JM, O'Reilly EJ, Hernán MA. Comparative effectiveness of dynamic "
    "treatment regimes: an application of the parametric g-formula. Stat Biosci. 2011;3:119-143.",
    "nuts": "Hoffman MD, Gelman A. The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte Carlo. "
    "J Mach Learn Res. 2014;15:1593-1623.",
    "importance sampling": "Vehtari A, Simpson D, Gelman A, Yao Y, Gabry J. Pareto smoothed importance sampling. "
    "J Mach Learn Res. 2024;25(72):1-58.",
    "bayesian bootstrap": "Rubin DB. The Bayesian bootstrap. Ann Stat. 1981;9:130-134.",
    "bootstrap": "Efron B. Bootstrap methods: another look at the jackknife. Ann Stat. 1979;7:1-26.",
    "imputation": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. New York: Wiley; 1987.",
    "compatible imputation": "Bartlett JW, Seaman SR, White IR, Carpenter JR. Multiple imputation of covariates by "
    "fully conditional specification: accommodating the substantive model. Stat Methods Med Res. 2015;24:462-487.",
    "sandwich": "Chandler RE, Bate S. Inference for clustered data using the independence loglikelihood. "
    "Biometrika. 2007;94:167-183.",
    "mediation": "Zheng W, van der Laan M. Longitudinal mediation analysis with time-varying mediators and exposures, "
    "with application to survival outcomes. J Causal Inference. 2017;5(2):20160006.",
    "separable effects": "Stensrud MJ, Young JG, Didelez V, Robins JM, Hernán MA. Separable effects for causal "
    "inference in the presence of competing events. J Am Stat Assoc. 2022;117:175-183.",
    "totals": "Ghosh D, Lin DY. Nonparametric analysis of recurrent events and death. Biometrics. 2000;56:554-562.",
    "iterated": "Bang H, Robins JM. Doubly robust estimation in missing data and causal inference models. "
    "Biometrics. 2005;61:962-973.",
    "targeted": "van der Laan MJ, Gruber S. Targeted minimum loss based estimation of causal effects of multiple time "
    "point interventions. Int J Biostat. 2012;8(1):Article 9.",
    "e-value": "VanderWeele TJ, Ding P. Sensitivity analysis in observational research: introducing the E-value. "
    "Ann Intern Med. 2017;167:268-274.",
}


class References:
    """Called with the keys of some sources, it gives their numbers in brackets, after a space."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def __call__(self, *keys: str) -> str:
        numbers = [self._numbers.setdefault(key, len(self._numbers) + 1) for key in keys]
        return f" [{', '.join(map(str, sorted(numbers)))}]"

    @property
    def cited(self) -> list[str]:
        return [_SOURCES[key] for key in self._numbers]

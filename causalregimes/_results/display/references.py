"""The sources that a methods paragraph may cite, under the names by which it cites them."""

_IJB, _JASA = "The International Journal of Biostatistics", "Journal of the American Statistical Association"

REFERENCES = {
    "Bang and Robins, 2005": "Bang H, Robins JM (2005). Doubly robust estimation in missing data and causal inference "
    "models. Biometrics 61(4), 962-973.",
    "Cain et al., 2010": "Cain LE, Robins JM, Lanoy E, Logan R, Costagliola D, Hernán MA (2010). When to start "
    f"treatment? A systematic approach to the comparison of dynamic regimes using observational data. {_IJB} 6(2), "
    "Article 18.",
    "Crump et al., 2009": "Crump RK, Hotz VJ, Imbens GW, Mitnik OA (2009). Dealing with limited overlap in estimation "
    "of average treatment effects. Biometrika 96(1), 187-199.",
    "Danaei et al., 2013": "Danaei G, García Rodríguez LA, Cantero OF, Logan R, Hernán MA (2013). Observational data "
    "for comparative effectiveness research: an emulation of randomised trials of statins and primary prevention of "
    "coronary heart disease. Statistical Methods in Medical Research 22(1), 70-96.",
    "Díaz et al., 2023": "Díaz I, Williams N, Hoffman KL, Schenck EJ (2023). Nonparametric causal effects based on "
    f"longitudinal modified treatment policies. {_JASA} 118(542), 846-857.",
    "Hernán et al., 2000": "Hernán MA, Brumback B, Robins JM (2000). Marginal structural models to estimate the causal "
    "effect of zidovudine on the survival of HIV-positive men. Epidemiology 11(5), 561-570.",
    "Hernán et al., 2008": "Hernán MA, Alonso A, Logan R, et al. (2008). Observational studies analyzed like "
    "randomized experiments: an application to postmenopausal hormone therapy and coronary heart disease. "
    "Epidemiology 19(6), 766-779.",
    "Kennedy, 2019": "Kennedy EH (2019). Nonparametric causal effects based on incremental propensity score "
    f"interventions. {_JASA} 114(526), 645-656.",
    "Korn and Graubard, 1998": "Korn EL, Graubard BI (1998). Confidence intervals for proportions with small expected "
    "number of positive counts estimated from survey data. Survey Methodology 24(2), 193-201.",
    "Li et al., 2018": "Li F, Morgan KL, Zaslavsky AM (2018). Balancing covariates via propensity score weighting. "
    f"{_JASA} 113(521), 390-400.",
    "Moodie et al., 2007": "Moodie EEM, Richardson TS, Stephens DA (2007). Demystifying optimal dynamic treatment "
    "regimes. Biometrics 63(2), 447-455.",
    "Luedtke et al., 2017": "Luedtke AR, Sofrygin O, van der Laan MJ, Carone M (2017). Sequential double robustness "
    "in right-censored longitudinal models. arXiv:1705.02459.",
    "Murphy et al., 2001": "Murphy SA, van der Laan MJ, Robins JM, Conduct Problems Prevention Research Group (2001). "
    f"Marginal mean models for dynamic regimes. {_JASA} 96(456), 1410-1423.",
    "Murphy, 2003": "Murphy SA (2003). Optimal dynamic treatment regimes. Journal of the Royal Statistical Society, "
    "Series B 65, 331-366.",
    "Robins, 1986": "Robins JM (1986). A new approach to causal inference in mortality studies with a sustained "
    "exposure period. Mathematical Modelling 7, 1393-1512.",
    "Robins, 1992": "Robins JM (1992). Estimation of the time-dependent accelerated failure time model in the presence "
    "of confounding factors. Biometrika 79(2), 321-334.",
    "Robins and Tsiatis, 1991": "Robins JM, Tsiatis AA (1991). Correcting for non-compliance in randomized trials "
    "using rank preserving structural failure time models. Communications in Statistics A 20(8), 2609-2631.",
    "Robins et al., 2000": "Robins JM, Hernán MA, Brumback B (2000). Marginal structural models and causal inference "
    "in epidemiology. Epidemiology 11(5), 550-560.",
    "Robins, 2004": "Robins JM (2004). Optimal structural nested models for optimal sequential decisions. In Lin DY, "
    "Heagerty P (editors), Proceedings of the Second Seattle Symposium in Biostatistics. New York: Springer.",
    "Rubin, 1987": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. New York: Wiley.",
    "van der Laan et al., 2007": "van der Laan MJ, Polley EC, Hubbard AE (2007). Super learner. Statistical "
    "Applications in Genetics and Molecular Biology 6(1), Article 25.",
    "van der Laan and Gruber, 2012": "van der Laan MJ, Gruber S (2012). Targeted minimum loss based estimation of "
    f"causal effects of multiple time point interventions. {_IJB} 8(1), Article 9.",
    "van der Laan and Petersen, 2007": "van der Laan MJ, Petersen ML (2007). Causal effect models for realistic "
    f"individualized treatment and intention to treat rules. {_IJB} 3(1), Article 3.",
    "Wallace and Moodie, 2015": "Wallace MP, Moodie EEM (2015). Doubly-robust dynamic treatment regimen estimation via "
    "weighted least squares. Biometrics 71(3), 636-644.",
    "Yu and van der Laan, 2003": "Yu Z, van der Laan MJ (2003). Double robust estimation in longitudinal marginal "
    "structural models. U.C. Berkeley Division of Biostatistics Working Paper 132.",
    "Zou and Donner, 2008": "Zou GY, Donner A (2008). Construction of confidence limits about effect measures: a "
    "general approach. Statistics in Medicine 27(10), 1693-1702.",
}

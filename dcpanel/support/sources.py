"""The works that `explain()` tells users to cite. docs/bibliography.md has them all too."""

PAPER = (
    "Aslanidis, Bariviera, Kapetanios and Sarafidis (2025). Heterogeneous exposures to systematic "
    "and idiosyncratic risk across crypto assets: a divide-and-conquer approach. arXiv 2506.21100."
)
DEFACTORED_IV = (
    "Norkutė, Sarafidis, Yamagata and Cui (2021). Instrumental variable estimation of dynamic "
    "linear panel data models with defactored regressors and a multifactor error structure. "
    "Journal of Econometrics."
)
FACTOR_COUNT = (
    "Ahn and Horenstein (2013). Eigenvalue ratio test for the number of factors. Econometrica."
)
MEAN_GROUP = (
    "Pesaran and Smith (1995). Estimating long-run relationships from dynamic heterogeneous "
    "panels. Journal of Econometrics."
)
FULLER = (
    "Fuller (1977). Some properties of a modification of the limited information estimator. "
    "Econometrica."
)
SHORT_PANEL = (
    "Breitung, Kripfganz and Hayakawa (2022). Bias-corrected method of moments estimators for "
    "dynamic panel data models. Econometrics and Statistics."
)
JACKKNIFE = (
    "Dhaene and Jochmans (2015). Split-panel jackknife estimation of fixed-effect models. "
    "Review of Economic Studies."
)
CCE = (
    "Pesaran (2006). Estimation and inference in large heterogeneous panels with a multifactor "
    "error structure. Econometrica."
)
DYNAMIC_CCE = (
    "Chudik and Pesaran (2015). Common correlated effects estimation of heterogeneous dynamic "
    "panel data models with weakly exogenous regressors. Journal of Econometrics."
)
DISTRIBUTED_LAG_CCE = (
    "Chudik, Mohaddes, Pesaran and Raissi (2016). Long-run effects in large heterogeneous panel "
    "data models with cross-sectionally correlated errors. Advances in Econometrics."
)
AMG = (
    "Eberhardt and Bond (2009). Cross-section dependence in nonstationary panel models: a novel "
    "estimator. MPRA Paper 17870.",
    "Eberhardt and Teal (2010). Productivity analysis in global manufacturing production. "
    "Working paper.",
)
PMG = (
    "Pesaran, Shin and Smith (1999). Pooled mean group estimation of dynamic heterogeneous "
    "panels. Journal of the American Statistical Association."
)
RANDOM_EFFECTS = (
    "Swamy and Arora (1972). The exact finite sample properties of the estimators of coefficients "
    "in the error components regression models. Econometrica."
)
EDGE = (
    "Onatski (2010). Determining the number of factors from empirical distribution of eigenvalues. "
    "Review of Economics and Statistics."
)
INTERACTIVE = "Bai (2009). Panel data models with interactive fixed effects. Econometrica."
INTERACTIVE_BIAS = (
    "Moon and Weidner (2017). Dynamic linear panel regression models with interactive fixed "
    "effects. Econometric Theory."
)
SPATIAL = (
    "Kripfganz and Sarafidis (2025). Estimating spatial dynamic panel data models with unobserved "
    "common factors in Stata. Journal of Statistical Software."
)
TWO_WAY = (
    "Thompson (2011). Simple formulas for standard errors that cluster by both firm and time. "
    "Journal of Financial Economics.",
    "Driscoll and Kraay (1998). Consistent covariance matrix estimation with spatially dependent "
    "panel data. Review of Economics and Statistics.",
    "Lazarus, Lewis, Stock and Watson (2018). HAR inference: recommendations for practice. "
    "Journal of Business and Economic Statistics.",
)
MTB = (
    "Kapetanios, Sarafidis and Ventouri (2026). Model selection in high-dimensional linear "
    "regression using boosting with multiple testing. arXiv 2602.19705."
)
LASSO = (
    "Tibshirani (1996). Regression shrinkage and selection via the lasso. "
    "Journal of the Royal Statistical Society, Series B."
)
SHAPLEY = "Shapley (1953). A value for n-person games. In Contributions to the Theory of Games II."

"""The papers that the methods come from, as a report cites them."""

REISS = (
    "Reiss PT, Huo L, Zhao Y, Kelly C, Ogden RT (2015). Wavelet-domain regression and predictive "
    "inference in psychiatric neuroimaging. Annals of Applied Statistics. doi:10.1214/15-AOAS829."
)
BEER = (
    "Beer JC, Aizenstein HJ, Anderson SJ, Krafty RT (2018). Incorporating prior information with "
    "fused sparse group lasso: application to prediction of clinical measures from neuroimages."
)
GROSENICK = (
    "Grosenick L, Klingenberg B, Katovich K, Knutson B, Taylor JE (2013). Interpretable whole-brain "
    "prediction analysis with GraphNet. NeuroImage 72:304-321. doi:10.1016/j.neuroimage.2012.12.062."
)
CHEN = "Chen Y, Wang X, Kong L, Zhu H (2016). Local region sparse learning for image-on-scalar regression."

\name{funcreg_test}
\alias{funcreg_test}
\alias{funcreg_confounding}
\alias{funcreg_evaluate}
\title{Tests, Confounding and Accuracy}
\description{
\code{funcreg_test} tests whether the image adds to the covariates, or for a response image, tests a term at every
voxel. \code{funcreg_confounding} asks whether the image predicts only through a covariate. \code{funcreg_evaluate}
measures accuracy by nested cross-validation.
}
\usage{
funcreg_test(fit, n_permutations = 999, ...)
funcreg_confounding(fit, n_permutations = 999, ...)
funcreg_evaluate(fit, ...)
}
\arguments{
\item{fit}{The result of \code{\link{funcreg}} or \code{\link{funcreg_analyze}}, which kept its data.}
\item{n_permutations}{The number of draws.}
\item{\dots}{\code{atlas}, and the arguments of Python's \code{permutation_test}, \code{confounding} or
  \code{evaluate}, such as \code{statistic = "score"}, \code{blocks = "site"}, \code{term = "dx"},
  \code{contrast = c(dxAD = 1, dxMCI = -1)} and \code{correction = "tfce"}.}
}
\value{
A list that prints as its summary, with the fields of Python's result. A test has \code{pvalue}, \code{statistic} and
\code{null}. A score test adds \code{pvalue_maps}, \code{statistic_maps} and \code{regions}, each by image; that of a
response image adds \code{pvalue_map}, \code{statistic_map}, \code{signed_map} and \code{regions}. Confounding has
\code{verdict}, \code{table} and \code{maps}. Accuracy has \code{scores}, \code{gain} and \code{predictions}.
}

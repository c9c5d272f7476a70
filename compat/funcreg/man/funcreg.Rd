\name{funcreg}
\alias{funcreg}
\alias{funcreg_analyze}
\title{Regress an Outcome on Images, or Images on Covariates}
\description{
\code{funcreg} fits a model. \code{funcreg_analyze} also chooses the family and method, tests the image, looks for
confounding, and measures accuracy by nested cross-validation. Both run the Python package: see
\code{\link{funcreg_python}}.
}
\usage{
funcreg(formula, data = NULL, images = NULL, family = NULL, ...,
        weights = NULL, groups = NULL, keep_data = TRUE)
funcreg_analyze(formula, data = NULL, images = NULL, family = NULL, ...,
                weights = NULL, groups = NULL, keep_data = TRUE)
}
\arguments{
\item{formula}{With \code{img(name)} on the right, or as the response. The response may also be
  \code{Surv(time, event)} or \code{cbind(successes, failures)}.}
\item{data}{A data frame or list. Other variables come from the formula's environment.}
\item{images}{A list by name. Each is a matrix or array with subjects first, a list of arrays, a vector of paths, one
  4D file, or a pattern such as \code{"maps/{id}.nii.gz"}. A name that is not here is sought in \code{data}, and then
  in the formula's environment.}
\item{family}{A \code{\link{family}} object or function; \code{"multinomial"}, \code{"ordinal"} or another name; or a
  \code{\link{funcreg_object}}. By default \code{funcreg} is Gaussian, or Cox's model for \code{Surv}, and
  \code{funcreg_analyze} goes by the outcome.}
\item{\dots}{Any other argument of Python's \code{fit} or \code{analyze}, such as \code{method}, \code{mask},
  \code{cv}, \code{seed}, \code{n_jobs}, \code{n_permutations} and \code{atlas}. Folds and permutations follow
  \code{seed}, and not \code{set.seed}. A \code{contrast} here takes funcreg's names, as in
  \code{"dx[T.AD] - dx[T.MCI]"}.}
\item{weights}{A column, a value for each row, or \code{"balanced"}.}
\item{groups}{The column of independent units, such as people who were scanned several times. \code{FALSE} says that
  the rows are independent, though an ID repeats.}
\item{keep_data}{Whether the fit holds the subjects' masked images and the table, which \code{\link{funcreg_test}}
  needs. Without them it still predicts, and still has each row's fitted value.}
}
\details{
Rows with a missing value are left out, with a warning, before \code{scale}, \code{poly} and splines are computed.
\code{lm} computes them first.

An ordered factor gets treatment contrasts in place of R's polynomial ones, with a message. Treatment and sum
contrasts that you set are kept, and others are refused.

Coefficients take the names of \code{\link{model.matrix}} once their columns are found to equal its columns.
Otherwise a warning says that they keep funcreg's names, such as \code{sex[T.M]}, which summaries and reports always
use.
}
\section{Conditions}{
Errors have the class \code{funcreg_error}, with \code{funcreg_input_error} for bad input and
\code{funcreg_python_error} when Python is not found. Warnings have \code{funcreg_warning}, with
\code{funcreg_convergence_warning} when a fit stops short. Messages have \code{funcreg_message}.
}
\value{
Lists that \code{\link{saveRDS}} keeps whole.

A fit has the class \code{funcreg}, and holds \code{coefficients}, \code{maps}, \code{fitted.values},
\code{tuning}, \code{cv_results}, \code{rows} (those used), \code{excluded}, \code{converged}, \code{warnings} and
\code{notes}.

An analysis holds \code{fit}, with \code{verdict}, \code{test}, \code{confounding} and \code{accuracy}; or for a
response image, with \code{tests} by term. \code{\link{funcreg_test}} describes them.
}
\seealso{\code{\link{predict.funcreg}}, \code{\link{funcreg_maps}}}
\examples{
# A simulated study
set.seed(1)
scans <- array(rnorm(50 * 6 * 5), c(50, 6, 5))
study <- data.frame(age = runif(50, 7, 20))
study$score <- study$age / 4 + 2 * scans[, 2, 3] + rnorm(50)

\donttest{
fit <- funcreg(score ~ age + img(scans), study, method = "smoothridge", n_jobs = 1)
coef(fit)
round(funcreg_maps(fit)$scans, 1)
}
}

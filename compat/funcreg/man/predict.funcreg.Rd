\name{predict.funcreg}
\alias{predict.funcreg}
\alias{plot.funcreg}
\alias{coef.funcreg}
\alias{summary.funcreg}
\title{Methods for a Fit}
\description{\code{predict}, \code{plot}, \code{coef}, \code{fitted} and \code{nobs} also take an analysis.}
\usage{
\method{predict}{funcreg}(object, newdata = NULL, images = NULL, type = "response",
        times = NULL, ...)
\method{plot}{funcreg}(x, maps = NULL, ...)
\method{coef}{funcreg}(object, ...)
\method{summary}{funcreg}(object, ...)
}
\arguments{
\item{object, x}{The result of \code{\link{funcreg}}.}
\item{newdata}{Every covariate, including those that the fit found in the formula's environment. Without it and
  \code{images}, the fitted values.}
\item{images}{As in the fit. A path pattern given there serves here too.}
\item{type}{\code{"response"}, \code{"link"}, \code{"class"}, or for a Cox model \code{"survival"}. The default is not
  that of \code{predict.glm}. A Cox model's response is the relative hazard.}
\item{times}{For \code{"survival"}. By default, each time of an event and the end of follow-up.}
\item{maps}{The names of the maps to draw; by default all.}
\item{\dots}{Not used.}
}
\value{
\code{predict} gives a vector; a matrix with a column for each class or time; or an array of images with rows first.
A row that lacks a covariate or an image is \code{NA}.

\code{coef} gives the covariates' coefficients, intercept first. An ordinal model has thresholds, last, in place of
an intercept, and a Cox model has neither. For a response image it gives the list of maps.

\code{plot} draws the maps and tuning curves, and invisibly returns the picture as a raster.
}

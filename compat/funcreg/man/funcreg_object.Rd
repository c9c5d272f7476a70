\name{funcreg_object}
\alias{funcreg_object}
\title{Methods, Folds, Losses and Geometries}
\description{Stands for one of the Python package's objects, as an argument of \code{\link{funcreg}}.}
\usage{funcreg_object(.name, ...)}
\arguments{
\item{.name}{A method such as \code{"FSGL"} or \code{"WaveletNet"}; \code{"CV"}; \code{"Huber"},
  \code{"HuberizedHinge"} or \code{"OptimalScoring"}; or \code{"Surface"}, \code{"Connectome"} or \code{"Columns"}.}
\item{\dots}{Its arguments, by name. They are passed as they are, so a mesh's faces and a graph's edges count from 0.}
}
\value{A list of class \code{funcreg_object}.}
\examples{
method <- funcreg_object("FSGL", lam = c(0.1, 0.01), fusion = 0.2)
cv <- funcreg_object("CV", folds = 10, repeats = 3)
}
